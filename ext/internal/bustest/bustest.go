// Package bustest is the conformance suite for the buses.
package bustest

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
)

// Run tests a broker's bus. It counts goroutines, so don't call it from a parallel test.
func Run(t *testing.T, broker brokers.Broker) {
	broker.New(t) // skips the whole suite
	t.Run("NothingIsLeft", func(t *testing.T) { nothingIsLeft(t, broker.New(t)) })

	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
	t.Run("ChannelsAreSeparate", func(t *testing.T) { channelsAreSeparate(t, broker.New(t), broker.New(t)) })
	for name, test := range map[string]func(*testing.T, *brokers.Channel){
		"EverySubscriberGetsEveryEvent": everySubscriberGetsEveryEvent,
		"TheWireIsPlainJSON":            theWireIsPlainJSON,
		"ARoleEventClearsJustThatRole":  aRoleEventClearsJustThatRole,
		"AnOverlongRoleIDIsNotLost":     anOverlongRoleIDIsNotLost,
		"GarbageClearsEverything":       garbageClearsEverything,
		"AQuietChannelStaysLive":        aQuietChannelStaysLive,
		"ASlowSubscriberLearnsOfLoss":   aSlowSubscriberLearnsOfLoss,
		"TheBrokerIsAwayAtFirst":        theBrokerIsAwayAtFirst,
		"ACutIsReported":                aCutIsReported,
		"SilenceIsReported":             silenceIsReported,
		"ContextsEndDespiteSilence":     contextsEndDespiteSilence,
		"PublishFailsWhileDown":         publishFailsWhileDown,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, broker.New(t))
		})
	}
}

// Refuses expects both calls on a bus that was set up wrongly to fail with an error that contains text.
func Refuses(t *testing.T, bus usher.Bus, text string) {
	t.Helper()
	assert.ErrorContains(t, bus.Publish(t.Context(), all), text)
	assert.ErrorContains(t, start(t, bus).wait(promptly), text)
}
