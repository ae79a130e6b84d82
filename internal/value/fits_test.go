package value

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWhatSurelyFitsIsReduced(t *testing.T) {
	values := []any{
		nil, true, int64(math.MinInt64), uint64(math.MaxUint64), -math.MaxFloat64, math.Inf(1), math.NaN(), "", "\xff", struct{}{},
		strings.Repeat("a", 300), map[string]any{"\xff": nil}, map[string]any{strings.Repeat("k", 300): nil},
	}
	sure := 0
	for _, x := range values {
		for depth := range MaxDepth + 2 {
			for _, room := range []int{0, 20, 100, 300, 10_000} {
				if reducer := (Reducer{Room: room}); SurelyFits(x, room) {
					_, err := reducer.Reduce(x)
					require.NoError(t, err, "%v in %d", x, room)
					sure++
				}
			}
			x = []any{[]any{x}, map[string]any{"k": x}}[depth%2]
		}
	}
	assert.Greater(t, sure, 100)
}
