package value

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// The reasons for which ParsePrintedTime refuses a text.
var (
	ErrNotATime = errors.New("is not a time")
	errNoZone   = errors.New(`has a time of day but no time zone: add "Z" for UTC, or an offset such as "+01:00"`)
	errZoneName = errors.New(`names its time zone, and a name may stand for several: write "UTC", or an offset such as "+01:00"`)
	errTwoZones = errors.New("has two time zones that differ: keep one")
)

var printedTime = regexp.MustCompile(`(?i)^(?P<date>\d{4}-\d\d-\d\d)(?:T|,?\s+)` +
	`(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?:\s*(?P<half>[AP]M)\b)?` +
	`\s*(?P<utc>Z|UTC|GMT)?(?:\s*(?P<offset>[-+](?:\d\d?(?::\d\d(?::\d\d)?)?|\d{4})))?` +
	`(?:\s*(?P<name>[A-Z]{1,5}|[A-Z]+/[\w/]+|\([A-Z][\w/ ]*\)|\[[A-Z][\w/+-]*\])|\s+(?P<again>[-+]\d\d(?:\d\d)?))?` +
	`(?:\s+m=[-+]\d+\.\d+)?$`) // Go's monotonic clock

// ParsePrintedTime reads what [ParseTime] does, and a date with a time of day and a zone as people, databases and
// languages print them. It never guesses a zone. Its errors continue a sentence that begins with the text.
func ParsePrintedTime(s string) (time.Time, error) {
	if t, ok := ParseTime(s); ok {
		return t, nil
	}
	// Browsers and word processors put these spaces into times.
	match := printedTime.FindStringSubmatch(strings.Map(func(r rune) rune {
		if r == '\u00A0' || r == '\u202F' {
			return ' '
		}
		return r
	}, strings.TrimSpace(s)))
	if match == nil {
		return time.Time{}, ErrNotATime
	}
	part := func(name string) string { return strings.ToUpper(match[printedTime.SubexpIndex(name)]) }

	hour := decimal(part("hour"))
	if half := part("half"); half != "" {
		if hour < 1 || hour > 12 {
			return time.Time{}, ErrNotATime
		}
		if hour %= 12; half == "PM" {
			hour += 12
		}
	}
	t, ok := ParseTime(fmt.Sprintf("%sT%02d:%s:%s.%s0Z", part("date"), hour, part("minute"), cmp.Or(part("second"), "00"), part("fraction")))
	offset, offsetOK := printedOffset(part("offset"))
	again, againOK := printedOffset(part("again")) // Go repeats the offset of a zone that has no name
	name := strings.Trim(part("name"), "()[]")
	utc := name == "UTC" || name == "GMT" || name == "Z" || name == "ETC/UTC"
	switch {
	case !ok || !offsetOK || !againOK, name == "BC", name == "AM", name == "PM":
		return time.Time{}, ErrNotATime
	case part("utc") == "" && part("offset") == "" && name == "":
		return time.Time{}, errNoZone
	case part("offset") == "" && name != "" && !utc:
		return time.Time{}, errZoneName
	case offset != 0 && (utc || part("utc") == "Z"), part("again") != "" && again != offset:
		return time.Time{}, errTwoZones
	case offset != 0 && part("utc") != "" && len(part("offset")) < len("+0200"): // UTC+2 is west to POSIX and PostgreSQL
		return time.Time{}, fmt.Errorf("has a time zone whose sign is read both ways: leave out %q", part("utc"))
	}
	return t.Add(-offset), nil
}

// printedOffset reads +5, +05, +0530, +05:30 or +05:30:15, and takes "" for 0.
func printedOffset(s string) (offset time.Duration, ok bool) {
	if s == "" {
		return 0, true
	}
	hours, rest, _ := strings.Cut(s[1:], ":")
	minutes, seconds, _ := strings.Cut(rest, ":")
	if len(hours) == len("0530") {
		hours, minutes = hours[:2], hours[2:]
	}
	h, m, sec := decimal(hours), decimal(minutes), decimal(seconds)
	if offset = time.Duration(h*3600+m*60+sec) * time.Second; s[0] == '-' {
		offset = -offset
	}
	return offset, h < 24 && m < 60 && sec < 60
}
