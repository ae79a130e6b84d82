package hearing

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/wire"
)

// In seconds. A subscription is found deaf within latest + tries*patience of the last message that it heard.
const (
	earliest, latest = 2, 6 // the silence before the first probe
	patience         = 2    // after each probe
	sendTimeout      = 4
	rest             = 600 // after a probe that was refused

	tries = 3
)

// subscription is one call of Subscribe.
type subscription struct {
	bus     *Bus
	deliver func(usher.Event)
	unit    time.Duration
	ear     Ear
	wg      sync.WaitGroup
	results chan result
	timer   *time.Timer

	restUntil time.Time // no probe is sent before
	suspicion error     // from Ear.Suspect, until a message comes
	round
}

// round is the probes of one silence.
//
// Any message ends a round, which is why a fleet sends about one probe in all. But once the broker has taken a probe,
// only that ends it: in a failover that splits the broker, those left behind still hear each other.
type round struct {
	tokens  []string // of its probes, in order
	taken   string   // the token of the first that the broker took
	owed    bool     // only one of its probes ends the round
	others  bool     // something else was heard meanwhile
	failure error    // of the last probe that could not be sent
}

// result is how sending a probe went.
type result struct {
	token string
	err   error
}

func (s *subscription) run(ctx context.Context) error {
	s.timer = time.NewTimer(time.Hour)
	s.timer.Stop() // until the subscription is confirmed
	defer s.timer.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case s.suspicion = <-s.ear.confirmations:
			s.confirmed()
		case message := <-s.ear.messages:
			s.heard(wire.Decode(message))
		case r := <-s.results:
			s.sent(ctx, r)
		case <-s.timer.C:
			switch {
			case !s.mayProbe() && s.suspicion == nil:
				s.doWithout()
			case len(s.tokens) == tries:
				return s.verdict()
			default:
				s.probe(ctx)
			}
		}
	}
	return context.Cause(ctx)
}

func (s *subscription) confirmed() {
	if s.suspicion == nil && (s.ear.Live() || !s.bus.deaf.Load()) {
		s.goLive()
	}
	s.await(s.silence())
	s.owed = !s.ear.Live() && s.bus.split.Load()
}

func (s *subscription) goLive() {
	s.ear.live.Store(true)
	s.deliver(usher.Event{Kind: usher.EventAll})
}

// await begins a round.
func (s *subscription) await(silence time.Duration) {
	s.round = round{}
	s.timer.Reset(silence)
}

// silence is random, and seldom much below latest. However many instances wait, one is then well ahead of the rest, and
// they hear its probe before they send their own. With an even spread, the number that don't would grow with the fleet.
func (s *subscription) silence() time.Duration {
	const scale = 0.4 // about one in 20,000 reaches earliest
	return time.Duration(max(earliest, latest-scale*mathrand.ExpFloat64()) * float64(s.unit))
}

func (s *subscription) heard(event usher.Event) {
	token, isProbe := wire.ProbeToken(event)
	nth := -1
	if isProbe {
		nth = slices.Index(s.tokens, token)
	}
	proof := !s.owed || nth >= 0
	lost := s.taken != "" && nth > slices.Index(s.tokens, s.taken) // an earlier probe, and so perhaps an event
	if proof && !s.ear.Live() || lost {
		s.suspicion = nil
		s.bus.deaf.Store(false)
		s.bus.split.Store(false)
		s.goLive()
	}
	switch {
	case isProbe:
	case event.Kind == usher.EventAll && !s.ear.Live(): // these clear as much, and do not say "live"
		s.deliver(usher.Event{Kind: usher.EventPolicies, Origin: event.Origin})
		s.deliver(usher.Event{Kind: usher.EventRoles, Origin: event.Origin})
	default:
		s.deliver(event)
	}
	if s.others = true; proof {
		s.await(s.silence()) // only now: time spent in deliver is no silence
	}
}

func (s *subscription) mayProbe() bool { return s.bus.Probe != nil && !time.Now().Before(s.restUntil) }

func (s *subscription) probe(ctx context.Context) {
	token := rand.Text()
	s.tokens = append(s.tokens, token)
	s.timer.Reset(patience * s.unit)
	if !s.mayProbe() {
		return
	}
	s.wg.Go(func() {
		sending, cancel := context.WithTimeout(ctx, sendTimeout*s.unit)
		defer cancel()
		pass(ctx, s.results, result{token, s.bus.Probe(sending, wire.Encode(wire.Probe(token)))})
	})
}

func (s *subscription) sent(ctx context.Context, r result) {
	switch {
	case s.bus.warnOfRefusal(ctx, r.err, mute):
		s.restUntil = time.Now().Add(rest * s.unit) // brokers log each refusal
	case !slices.Contains(s.tokens, r.token): // its round is over
	case r.err != nil:
		s.failure = r.err
	default:
		s.owed, s.taken = true, cmp.Or(s.taken, r.token)
	}
}

// doWithout leaves a subscription that cannot probe to its client's own checks.
func (s *subscription) doWithout() {
	if !s.ear.Live() {
		s.goLive()
	}
	s.await(s.silence())
}

func (s *subscription) verdict() error {
	if s.owed && s.others {
		s.bus.split.Store(true)
		return fmt.Errorf("%w: other messages come, but none of %d probes", ErrDeaf, tries)
	}
	if cause := cmp.Or(s.suspicion, s.failure); cause != nil {
		return fmt.Errorf("%w: %v", ErrDeaf, cause) //nolint:errorlint // a probe's timeout is not the caller's
	}
	return fmt.Errorf("%w: none of %d probes came back", ErrDeaf, tries)
}
