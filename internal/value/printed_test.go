package value

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAPrintedTimeIsTheInstantThatWasPrinted(t *testing.T) {
	want := time.Date(2099, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, layout := range []string{
		time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05.000000-07:00:00", "2006-01-02T15:04-0700",
		"2006-01-02 15:04:05,000 -07:00", "2006-01-02 15:04:05 -0700 MST", "2006-01-02 3:04 pm -0700", "2006-01-02, 03:04:05PM Z0700",
		"2006-01-02 15:04 GMT-0700 (MST)", "2006-01-02T15:04-07:00[MST]",
	} {
		for _, zone := range []*time.Location{time.UTC, time.FixedZone("IST", 19800), time.FixedZone("CST", -6*3600), time.FixedZone("NZST", 12*3600)} {
			text := want.In(zone).Format(layout)
			got, err := ParsePrintedTime(text)
			require.NoError(t, err, text)
			assert.Equal(t, want, got, text)
		}
	}
	got, err := ParsePrintedTime("2099-01-01 04:00:00.000000005 +0400 +04 m=+0.000012")
	require.NoError(t, err)
	assert.Equal(t, want.Add(5), got)
}

func TestAZoneIsNeverGuessed(t *testing.T) {
	for clock, want := range map[string]string{
		"10:00": "no time zone", "10:00:00.5": "no time zone", "10:00 PM": "no time zone",
		"10:00 CST": "names its time zone", "10:00 Europe/Paris": "names its time zone", "10:00 UTC CET": "names its time zone",
		"10:00 +0100 UTC": "two time zones", "10:00Z+01:00": "two time zones", "10:00 +0100 +02": "two time zones",
		"10:00 UTC+2": "read both ways",
		"24:00Z":      "not a time", "10:60Z": "not a time", "10:00:60Z": "not a time", "13:00 PM UTC": "not a time", "10Z": "not a time",
		"10:00+24": "not a time", "10:00+01:60": "not a time", "10:00+530": "not a time", "10:00+00 BC": "not a time",
		"10:00 +01 PM": "not a time", "10:00+00 tomorrow": "not a time",
	} {
		_, err := ParsePrintedTime("2099-01-01 " + clock)
		assert.ErrorContains(t, err, want, clock)
	}
}
