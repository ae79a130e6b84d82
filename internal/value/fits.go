package value

import (
	"math"
	"unicode/utf8"
)

// SurelyFits reports whether a [Reducer] with so much room would take x, without making its copy. It knows only the
// types that JSON is read into, and says false when in doubt.
func SurelyFits(x any, room int) bool { return roomAfter(x, room, 0) >= 0 }

func roomAfter(x any, room, depth int) int {
	const scalar = 32 // more than any number takes, with the punctuation around it
	if room -= scalar; room < 0 || depth >= MaxDepth {
		return -1
	}
	switch x := x.(type) {
	case nil, bool, int64, uint64:
		return room
	case float64:
		if !math.IsInf(x, 0) && !math.IsNaN(x) {
			return room
		}
	case string:
		if utf8.ValidString(x) {
			return room - len(x)
		}
	case []any:
		for i := 0; i < len(x) && room >= 0; i++ {
			room = roomAfter(x[i], room, depth+1)
		}
		return room
	case map[string]any:
		for key, item := range x {
			if room = roomAfter(item, room-len(key), depth+1); room < 0 || !utf8.ValidString(key) {
				return -1
			}
		}
		return room
	}
	return -1
}
