package kafkabus_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/kafkabus"
)

const topic = "iam.invalidate"

// newCluster has two partitions. Its buses publish to the first.
func newCluster(t *testing.T) (*kfake.Cluster, func(...kgo.Opt) *kafkabus.Bus) {
	cluster, err := kfake.NewCluster(kfake.NumBrokers(2), kfake.SeedTopics(2, topic))
	require.NoError(t, err)
	t.Cleanup(cluster.Close)
	return cluster, func(options ...kgo.Opt) *kafkabus.Bus {
		options = append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()))
		return kafkabus.New(cluster.ListenAddrs(), kafkabus.WithClientOptions(options...))
	}
}

func fetchesFail(err *kerr.Error, partitions ...int32) kfake.Fault {
	return kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Partitions: partitions, Err: err, Count: -1}
}

func TestFaultsOfTheBrokers(t *testing.T) {
	noticed := func(fault kfake.Fault) func(*testing.T) {
		return func(t *testing.T) {
			cluster, bus := newCluster(t)
			i := bustest.Start(t, bus()).Becomes(true)
			failing := cluster.Fault(fault)
			i.Fails(hearing.ErrDeaf.Error())
			i.Becomes(false).Stays(false)
			failing.Remove()
			i.Becomes(true).Hears(bus())
		}
	}
	bustest.Together(t, map[string]func(*testing.T){
		"FetchErrorsAreNoticed":           noticed(fetchesFail(kerr.KafkaStorageError)),
		"AlsoOnAPartitionThatNoProbeUses": noticed(fetchesFail(kerr.NotLeaderForPartition, 1)),
		"ALeaderThatMovesClearsNothing": func(t *testing.T) {
			cluster, bus := newCluster(t)
			i := bustest.Start(t, bus()).Becomes(true)
			require.NoError(t, cluster.MoveTopicPartition(topic, 1, 1-cluster.LeaderFor(topic, 1)))
			i.Stays(true)
		},
		"WithoutReadItIsLiveOnlyOnce": func(t *testing.T) {
			cluster, bus := newCluster(t)
			cluster.Fault(fetchesFail(kerr.TopicAuthorizationFailed))
			i := bustest.Start(t, bus())
			i.Fails("missing right: Read")
			i.Becomes(false).Stays(false)
			i.WarnedOnce("Read")
			assert.LessOrEqual(t, i.Stats().Bus.Received, uint64(1))
		},
		"WithoutWriteItListens": func(t *testing.T) {
			cluster, bus := newCluster(t)
			// The other bus is told apart by how long it lets a broker take.
			const mark = 7 * time.Second
			cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: kerr.TopicAuthorizationFailed, Count: -1, When: func(r kmsg.Request) bool {
				return int64(r.(*kmsg.ProduceRequest).TimeoutMillis) != mark.Milliseconds()
			}})
			bustest.ListensOnly(t, bus(), "Write", bus(kgo.ProduceRequestTimeout(mark)))
		},
	})
}
