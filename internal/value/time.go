package value

import (
	"strings"
	"time"
)

// textIsExact reports whether t has an RFC 3339 text that denotes the very same instant.
func textIsExact(t time.Time) bool {
	const day = 24 * 60 * 60
	_, offset := t.Zone()
	year := t.Year()
	return offset%60 == 0 && -day < offset && offset < day && 0 <= year && year <= 9999
}

func (v *Value) timeText() string {
	t, _ := v.Time()
	return t.Format(time.RFC3339Nano)
}

// Time returns the instant that v denotes, if it is RFC 3339 text or a date alone.
func (v *Value) Time() (time.Time, bool) {
	switch v.form {
	case boxed:
		return v.ref.(time.Time), true
	case clock:
		return time.Unix(0, int64(v.bits)).UTC(), true
	}
	return ParseTime(v.str)
}

// ParseTime reads RFC 3339 text, or a date alone as midnight UTC. Unlike time.Parse it allocates nothing, for
// an odd offset or for bad text, and takes only what the RFC allows.
func ParseTime(s string) (time.Time, bool) {
	if !hasShape(s, "0000-00-00") {
		return time.Time{}, false
	}
	month, day := time.Month(decimal(s[5:7])), decimal(s[8:10])
	t := time.Date(decimal(s[:4]), month, day, 0, 0, 0, 0, time.UTC)
	if t.Month() != month || t.Day() != day {
		return time.Time{}, false
	}
	if s = s[10:]; s == "" {
		return t, true
	}
	if s[0] != 'T' && s[0] != 't' || !hasShape(s[1:], "00:00:00") {
		return time.Time{}, false
	}
	elapsed, ok := hoursAndMinutes(s[1:])
	seconds := decimal(s[7:9])
	elapsed += time.Duration(seconds) * time.Second
	zone, hasFraction := strings.CutPrefix(s[9:], ".")
	if hasFraction {
		var digits string
		digits, zone = cutDigits(zone)
		ok = ok && digits != ""
		for unit := time.Second / 10; unit > 0 && digits != ""; unit, digits = unit/10, digits[1:] {
			elapsed += unit * time.Duration(digits[0]-'0')
		}
	}
	offset, zoneOK := parseOffset(zone)
	return t.Add(elapsed - offset), ok && zoneOK && seconds < 60
}

func parseOffset(s string) (time.Duration, bool) {
	if len(s) != len("+00:00") || !hasShape(s[1:], "00:00") {
		return 0, s == "Z" || s == "z"
	}
	offset, ok := hoursAndMinutes(s[1:])
	if s[0] == '-' {
		return -offset, ok
	}
	return offset, ok && s[0] == '+'
}

func hoursAndMinutes(s string) (time.Duration, bool) {
	hours, minutes := decimal(s[:2]), decimal(s[3:5])
	return time.Duration(hours*60+minutes) * time.Minute, hours < 24 && minutes < 60
}

// hasShape reports whether s begins like shape, in which 0 stands for any digit.
func hasShape(s, shape string) bool {
	if len(s) < len(shape) {
		return false
	}
	for i := range len(shape) {
		if s[i] != shape[i] && (shape[i] != '0' || s[i]-'0' > 9) {
			return false
		}
	}
	return true
}

func decimal(digits string) (n int) {
	for i := range len(digits) {
		n = n*10 + int(digits[i]-'0')
	}
	return n
}
