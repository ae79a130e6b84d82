package kafkabus_test

import (
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/kafkabus"
)

func TestConformance(t *testing.T) { bustest.Run(t, brokers.Kafka) }

func TestBadSetUpIsAnError(t *testing.T) {
	seeds := []string{brokers.Kafka.New(t).Addr}
	bustest.Refuses(t, kafkabus.New(nil), "seed broker")
	bustest.Refuses(t, kafkabus.New(seeds, kafkabus.WithChannel("iam:invalidate")), "channel")
	bustest.Refuses(t, kafkabus.New(seeds, kafkabus.WithClientOptions(kgo.ConsumerGroup("g"))), "remove the group")
}

func TestANewPartitionEndsTheSubscription(t *testing.T) {
	cluster, err := kfake.NewCluster(kfake.NumBrokers(3), kfake.AllowAutoTopicCreation(), kfake.DefaultNumPartitions(3))
	require.NoError(t, err)
	t.Cleanup(cluster.Close)
	client, err := kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	require.NoError(t, err)
	defer client.Close()
	bus := kafkabus.New(cluster.ListenAddrs())
	s := bustest.Live(t, bus)

	grow := kmsg.NewPtrCreatePartitionsRequest()
	grow.Topics = []kmsg.CreatePartitionsRequestTopic{{Topic: topic, Count: 4}}
	grown, err := grow.RequestWith(t.Context(), client)
	require.NoError(t, err)
	require.Zero(t, grown.Topics[0].ErrorCode)
	s.Fails()

	s = bustest.Live(t, bus)
	for partition := range int32(4) {
		record := &kgo.Record{Topic: topic, Partition: partition, Value: []byte(`{"kind":"roles"}`)}
		require.NoError(t, client.ProduceSync(t.Context(), record).FirstErr())
		require.Equal(t, usher.Event{Kind: usher.EventRoles}, s.Next())
	}
}
