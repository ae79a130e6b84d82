package lint

import (
	"cmp"
	"slices"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/index"
)

// maxRivals bounds the rules that are tried against one. Each of them matches its rarest action and type.
const maxRivals = 64

// shadows finds, for a rule of one policy, another without a condition that always wins over it.
type shadows struct {
	policy *usher.Policy
	rivals []rival // the rules without a condition, the strongest first
	index  decide.Policies
	uses   map[string]int // of each pattern, by the rivals
}

type rival struct {
	place              int
	actions, resources *index.Patterns
}

func shadowsIn(policy *usher.Policy) *shadows {
	s := &shadows{policy: policy, uses: map[string]int{}}
	for i, rule := range policy.Rules {
		if rule.Conditions == nil {
			s.rivals = append(s.rivals, rival{i, index.NewPatterns(rule.Actions...), index.NewPatterns(rule.Resources...)})
		}
	}
	slices.SortStableFunc(s.rivals, func(a, b rival) int { return s.compare(a.place, b.place) })
	indexed := new(decide.Policy)
	for _, r := range s.rivals {
		rule := &policy.Rules[r.place]
		indexed.Rules = append(indexed.Rules, decide.Rule{Actions: rule.Actions, Resources: rule.Resources})
		for _, pattern := range slices.Concat(rule.Actions, rule.Resources) {
			s.uses[pattern]++
		}
	}
	s.index.Add(indexed)
	s.index.Finish()
	return s
}

// compare is negative if the policy picks its i-th rule over its j-th when both fire, in a way that matters.
func (s *shadows) compare(i, j int) int {
	a, b := &s.policy.Rules[i], &s.policy.Rules[j]
	switch s.policy.Algorithm {
	case usher.FirstMatch:
		return i - j
	case usher.HighestPriority:
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), i-j)
	case usher.AllowOverrides:
		return cmp.Compare(a.Effect, b.Effect) // "allow" sorts before "deny"
	}
	return cmp.Compare(b.Effect, a.Effect)
}

// over returns a rule that always wins over the j-th, or nil. A pattern matches the text of another just if it matches
// all that the other does.
func (s *shadows) over(j int) *usher.Rule {
	rarest := func(patterns []string) string {
		return slices.MinFunc(patterns, func(a, b string) int { return s.uses[a] - s.uses[b] })
	}
	rule, tried := &s.policy.Rules[j], 0
	for n := range s.index.Numbers(rarest(rule.Actions), rarest(rule.Resources)) {
		r := s.rivals[n]
		if tried++; tried > maxRivals || s.compare(r.place, j) >= 0 {
			break
		}
		if coversAll(r.actions, rule.Actions) && coversAll(r.resources, rule.Resources) {
			return &s.policy.Rules[r.place]
		}
	}
	return nil
}

func coversAll(patterns *index.Patterns, others []string) bool {
	return !slices.ContainsFunc(others, func(other string) bool { return !patterns.Match(other) })
}
