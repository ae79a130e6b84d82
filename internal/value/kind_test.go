package value

import (
	"encoding/json"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestKindOfAgreesWithOf(t *testing.T) {
	type name string
	var endless any
	endless = &endless
	now, list := time.Now(), []int{1}
	for i, x := range []any{
		nil, "a", name("a"), true, 1, int64(1), uint8(1), 0.5, math.NaN(), json.Number("1"), json.Number("x"), now, &now, (*time.Time)(nil),
		netip.IPv6Loopback(), []any{}, []string(nil), list, &list, [1]int{}, []byte("a"), json.RawMessage("1"), map[string]any{},
		map[name]int{}, map[any]any{}, map[int]int{}, struct{}{}, endless,
	} {
		assert.Equal(t, Of(x).Kind, KindOf(x), "item %d, a %T", i, x)
	}
}
