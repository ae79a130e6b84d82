package wire

import (
	"strings"

	"github.com/usher-authz/usher"
)

// A probe is an event for one subject, so an engine that knows of no probes keeps its caches. A real subject may have
// that ID too: the origin tells them apart, since no engine's has a colon.
const probeSubject, probeOrigin = "usher:probe", "probe:"

// Probe returns an event that changes nothing, and that its sender knows again by the token.
func Probe(token string) usher.Event {
	return usher.Event{Kind: usher.EventSubject, SubjectID: probeSubject, Origin: probeOrigin + token}
}

// ProbeToken returns the token of an event, if it is a probe.
func ProbeToken(event usher.Event) (token string, ok bool) {
	token, ok = strings.CutPrefix(event.Origin, probeOrigin)
	return token, ok && token != "" && event.Kind == usher.EventSubject && event.SubjectID == probeSubject
}
