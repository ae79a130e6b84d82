package value

import (
	"cmp"
	"math"
	"math/bits"
	"strconv"
	"strings"
)

// Every number has exactly one form, so two are equal when form and bits are.

func unsigned(n uint64) Value { return Value{Kind: Number, form: natural, bits: n} }

func signed[T int | int64](n T) Value {
	if n < 0 {
		return Value{Kind: Number, form: negative, bits: uint64(n)}
	}
	return unsigned(uint64(n))
}

func float(f float64) Value {
	switch {
	case math.IsNaN(f):
		return Value{Kind: Other}
	case f != math.Trunc(f), f < -(1 << 63), f >= 1<<64:
		return Value{Kind: Number, form: floating, bits: math.Float64bits(f)}
	case f < 0:
		return signed(int64(f))
	}
	return unsigned(uint64(f))
}

func (v *Value) nearest() float64 {
	switch v.form {
	case negative:
		return float64(int64(v.bits))
	case natural:
		return float64(v.bits)
	}
	return math.Float64frombits(v.bits)
}

// Compare orders two Numbers by their exact values.
func Compare(a, b *Value) int {
	if a.form == b.form && a.form != floating {
		return cmp.Compare(a.bits, b.bits) // two's complement keeps the order of negatives
	}
	// Different forms tie only when a large uint64 rounds up to the float 2^64, the greater of the two.
	return cmp.Or(cmp.Compare(a.nearest(), b.nearest()), cmp.Compare(a.form, b.form))
}

// ParseNumber reads a JSON number. An integer of up to 64 bits is exact however it is spelt, any other number
// is its nearest float64, and anything else is Other.
func ParseNumber(s string) Value {
	rest, minus := strings.CutPrefix(s, "-")
	whole, rest := cutDigits(rest)
	fraction, exponent, ok := "", 0, whole != ""
	if after, found := strings.CutPrefix(rest, "."); found {
		fraction, rest = cutDigits(after)
		ok = ok && fraction != ""
	}
	if rest != "" && ok {
		exponent, ok = parseExponent(rest)
	}
	if !ok {
		return Value{Kind: Other}
	}
	if n, exact := integer(whole, fraction, exponent); exact {
		if !minus {
			return unsigned(n)
		}
		if n <= 1<<63 {
			return signed(-int64(n))
		}
	}
	f, err := strconv.ParseFloat(s, 64)
	if err != nil {
		return Value{Kind: Other}
	}
	return float(f)
}

func cutDigits(s string) (digits, rest string) {
	i := 0
	for i < len(s) && '0' <= s[i] && s[i] <= '9' {
		i++
	}
	return s[:i], s[i:]
}

func parseExponent(s string) (exponent int, ok bool) {
	if len(s) < 2 || s[0] != 'e' && s[0] != 'E' {
		return 0, false
	}
	unsignedPart, minus := strings.CutPrefix(s[1:], "-")
	if !minus {
		unsignedPart = strings.TrimPrefix(unsignedPart, "+")
	}
	digits, rest := cutDigits(unsignedPart)
	for i := range len(digits) {
		exponent = min(exponent*10+int(digits[i]-'0'), 1e8)
	}
	if minus {
		exponent = -exponent
	}
	return exponent, digits != "" && rest == ""
}

// integer returns whole.fraction times ten to the exponent, if that is a uint64.
func integer(whole, fraction string, exponent int) (n uint64, exact bool) {
	places := len(whole) + exponent // digits still to come before the point
	for _, digits := range [...]string{whole, fraction} {
		for i := range len(digits) {
			digit := uint64(digits[i] - '0')
			if places <= 0 {
				exact = digit == 0
			} else {
				n, exact = appendDigit(n, digit)
			}
			if !exact {
				return 0, false
			}
			places--
		}
	}
	for ; places > 0 && n != 0 && exact; places-- {
		n, exact = appendDigit(n, 0)
	}
	return n, exact
}

func appendDigit(n, digit uint64) (result uint64, fits bool) {
	high, low := bits.Mul64(n, 10)
	result, carry := bits.Add64(low, digit, 0)
	return result, high == 0 && carry == 0
}
