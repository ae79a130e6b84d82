package value

import (
	"encoding/json"
	"math"
	"math/big"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func FuzzParseNumberAgreesWithBigRat(f *testing.F) {
	for _, s := range strings.Fields(`0 -0 -0.0 1.0 1e2 100e-2 0.5 1E+19 2e19 18446744073709551615 18446744073709551616
		-9223372036854775808 -9223372036854775809 9007199254740993.0 9007199254740993.5 0e999 1e-999 1e999 0.00001e5 10e-3`) {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got := ParseNumber(s)
		nearest, err := strconv.ParseFloat(s, 64)
		if _, exponent, _ := strings.Cut(strings.ToLower(s), "e"); !json.Valid([]byte(s)) || len(exponent) > 4 {
			return
		} else if err != nil {
			require.Equal(t, Other, got.Kind)
			return
		}
		want := float(nearest)
		if exact, _ := new(big.Rat).SetString(s); exact.IsInt() && exact.Num().IsInt64() {
			want = signed(exact.Num().Int64())
		} else if exact.IsInt() && exact.Num().IsUint64() {
			want = unsigned(exact.Num().Uint64())
		}
		require.Equal(t, want, got)
	})
}

func TestWhatIsNoNumberIsOther(t *testing.T) {
	for _, s := range []string{"", "-", "+1", "1.", ".5", "1e", "1e+", "1e-+1", "1 ", "NaN", "Inf", "0x10", "1_000"} {
		assert.Equal(t, Other, ParseNumber(s).Kind, s)
	}
}

func TestCompareOrdersAcrossTypes(t *testing.T) {
	rising := []any{
		math.Inf(-1), -1e19, int64(math.MinInt64), int64(math.MinInt64 + 1), -1.5, int8(-1), 0, float32(0.5), uint8(1),
		float64(1 << 53), int64(1<<53 + 1), int64(math.MaxInt64), float64(1 << 63), uint64(math.MaxUint64), float64(1 << 64), math.Inf(1),
	}
	for i := range rising {
		for j := range rising {
			a, b := Of(rising[i]), Of(rising[j])
			assert.Equal(t, max(-1, min(1, i-j)), Compare(&a, &b), "%v and %v", rising[i], rising[j])
			assert.Equal(t, i == j, Equal(&a, &b))
		}
	}
}

func FuzzParseTimeAgreesWithPackageTime(f *testing.F) {
	for _, s := range strings.Fields(`2030-01-01 2024-02-29T23:59:59Z 0000-01-01T00:00:00.1234567891-23:59 2030-01-01t00:00:00z`) {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		layout := map[bool]string{true: time.DateOnly, false: time.RFC3339}[len(s) == 10]
		want, err := time.Parse(layout, strings.ToUpper(s))
		if got, ok := ParseTime(s); ok {
			require.NoError(t, err)
			require.True(t, want.Equal(got), "%v is not %v", got, want)
		} else if err == nil && textIsExact(want) {
			require.NotEqual(t, s, want.Format(time.RFC3339Nano), "a time as Go writes it is refused")
		}
	})
}

func TestWhatIsNoTimeIsRefused(t *testing.T) {
	for _, s := range []string{
		"", "2030-1-1", "2030-13-01", "2023-02-29", "2030-01-01T", "2030-01-01T00:00:00", "2030-01-01 00:00:00Z", "2030-01-01T24:00:00Z",
		"2030-01-01T00:00:60Z", "2030-01-01T00:00:00.Z", "2030-01-01T00:00:00+24:00", "2030-01-01T00:00:00 01:00", "2030-01-01T00:00:00Z ",
	} {
		_, ok := ParseTime(s)
		assert.False(t, ok, s)
	}
}
