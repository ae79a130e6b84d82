package kafkabus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/usher-authz/usher/ext/internal/detach"
)

const inspectTimeout = 3 * time.Second

// topicState is what inspect finds.
type topicState struct {
	id   [16]byte
	ends map[int32]kgo.Offset // by partition
}

// inspect asks the leader of every partition for its end, which also shows that each of them can be reached.
func (c *client) inspect(ctx context.Context) (*topicState, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, inspectTimeout, fmt.Errorf("no answer from the brokers for %v", inspectTimeout))
	defer cancel()
	state := new(topicState)
	// Detached, so that the bound holds whatever the client waits for. Close ends what is left.
	err := detach.Call(ctx, func() error {
		topic, err := c.describe(ctx)
		if err != nil {
			return err
		}
		state.id = topic.TopicID
		state.ends, err = c.ends(ctx, topic.Partitions)
		return err
	})
	return state, err
}

func (c *client) describe(ctx context.Context) (*kmsg.MetadataResponseTopic, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &c.topic}}
	request.AllowAutoTopicCreation = true
	response, err := request.RequestWith(ctx, c.kafka)
	if err != nil {
		return nil, err
	}
	if len(response.Topics) != 1 {
		return nil, errors.New("the broker did not describe the topic")
	}
	return &response.Topics[0], kerr.ErrorForCode(response.Topics[0].ErrorCode)
}

func (c *client) ends(ctx context.Context, partitions []kmsg.MetadataResponseTopicPartition) (map[int32]kgo.Offset, error) {
	const latest = -1
	wanted := kmsg.ListOffsetsRequestTopic{Topic: c.topic}
	for _, partition := range partitions {
		p := kmsg.NewListOffsetsRequestTopicPartition()
		p.Partition, p.Timestamp = partition.Partition, latest
		wanted.Partitions = append(wanted.Partitions, p)
	}
	request := kmsg.NewPtrListOffsetsRequest()
	request.Topics = append(request.Topics, wanted)
	response, err := request.RequestWith(ctx, c.kafka)
	if err != nil {
		return nil, err
	}
	ends := map[int32]kgo.Offset{}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return nil, fmt.Errorf("partition %d: %w", p.Partition, err)
			}
			ends[p.Partition] = kgo.NewOffset().At(p.Offset)
		}
	}
	if len(ends) == 0 || len(ends) != len(partitions) {
		return nil, fmt.Errorf("got the ends of %d of %d partitions", len(ends), len(partitions))
	}
	return ends, nil
}
