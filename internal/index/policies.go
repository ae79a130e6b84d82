package index

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
)

// Policies is every stored policy, compiled.
type Policies struct {
	List    []*Policy // by ID
	UsesNow bool
	rules   []step        // by policy ID, then in the order that the policy tries them
	grid    grid[[]int32] // places in rules, each list sorted
}

// Policy is a compiled policy.
type Policy struct {
	ID, Algorithm      string
	Actions, Resources []string // its targets
	Roles              []string
	Rules              []Rule // ordered so that the first to fire is the one that the algorithm picks
}

// Rule is a compiled rule.
type Rule struct {
	ID                 string
	Actions, Resources []string
	Trigger
}

// Trigger is what makes a rule fire once it is tried.
type Trigger struct {
	Condition *eval.Node
	Deny      bool
}

// step is all that a check needs of a rule and its policy, side by side in memory.
type step struct {
	Trigger
	policy   *Policy
	actions  *Patterns // set if the grid does not tell the actions
	place    int32     // in the policy's rules
	denies   bool      // the policy has a deny rule
	targeted bool      // the policy targets roles
}

// maxCells bounds the places that one rule takes in the grid beyond the length of its lists, which would
// otherwise be their product.
const maxCells = 1024

// Add adds a policy. Add them in the order of their IDs, and then call Finish.
func (p *Policies) Add(policy *Policy) {
	p.List = append(p.List, policy)
	targetActions, targetResources := NewPatterns(policy.Actions...), NewPatterns(policy.Resources...)
	denies := slices.ContainsFunc(policy.Rules, func(r Rule) bool { return r.Deny })
	for i, rule := range policy.Rules {
		s := step{Trigger: rule.Trigger, place: int32(i), policy: policy, denies: denies, targeted: len(policy.Roles) > 0}
		p.UsesNow = p.UsesNow || rule.Condition != nil && rule.Condition.UsesNow

		actions, resources := targetActions.narrow(rule.Actions), targetResources.narrow(rule.Resources)
		if len(actions)*len(resources) > len(actions)+len(resources)+maxCells {
			s.actions, actions = NewPatterns(actions...), []string{"*"}
		}
		for _, resource := range resources {
			for _, action := range actions {
				list := p.grid.at(resource, action)
				*list = append(*list, int32(len(p.rules)))
			}
		}
		p.rules = append(p.rules, s)
	}
}

// Finish makes the policies ready for use.
func (p *Policies) Finish() { p.grid.link(func(list *[]int32) { *list = slices.Compact(*list) }) }

// Decide returns the number of the rule picked by the lowest policy that denies, else by the lowest that allows,
// else None. Rules are numbered as they were added. If it is a deny that fired on unknown, the field is to blame.
func (p *Policies) Decide(in *eval.Input) (int32, *eval.Field) {
	exact, wild := p.grid.find(in.Type, in.Action, make([]*[]int32, 0, maxWild))
	switch {
	case len(wild) > 0:
		return p.merge(in, exact, wild)
	case exact == nil:
		return None, nil
	}
	return p.pick(in, [][]int32{*exact})
}

func (p *Policies) merge(in *eval.Input, exact *[]int32, wild []*[]int32) (int32, *eval.Field) {
	lists := make([][]int32, 0, maxWild+1)
	if exact != nil {
		lists = append(lists, *exact)
	}
	for _, list := range wild {
		lists = append(lists, *list)
	}
	return p.pick(in, lists)
}

func (p *Policies) pick(in *eval.Input, lists [][]int32) (picked int32, blamed *eval.Field) {
	picked = None
	var policy *Policy
	open := false // policy applies, has not picked a rule, and can still change the answer
	for next := takeLowest(lists); next != None; next = takeLowest(lists) {
		rule := &p.rules[next]
		if rule.policy != policy {
			policy = rule.policy
			open = (picked == None || rule.denies) && (!rule.targeted || policy.TargetsSubject(in))
		}
		if !open || rule.actions != nil && !rule.actions.Match(in.Action) {
			continue
		}
		if fires, field := rule.Fires(in); fires && rule.Deny {
			return next, field
		} else if fires {
			picked, open = min(picked, next), false
		}
	}
	return picked, nil
}

// takeLowest removes the lowest number from the sorted lists and returns it, or None if they are empty.
func takeLowest(lists [][]int32) int32 {
	lowest := None
	for _, list := range lists {
		if len(list) > 0 {
			lowest = min(lowest, list[0])
		}
	}
	for i, list := range lists {
		if len(list) > 0 && list[0] == lowest {
			lists[i] = list[1:]
		}
	}
	return lowest
}

// TargetsSubject reports whether the policy targets no roles, or one that is active.
func (p *Policy) TargetsSubject(in *eval.Input) bool {
	for _, role := range p.Roles {
		if in.HasRole(role) {
			return true
		}
	}
	return len(p.Roles) == 0
}

// Fires reports whether the rule fires once it is tried, and the field to blame if its condition is unknown.
func (r *Trigger) Fires(in *eval.Input) (bool, *eval.Field) {
	t, blamed := r.Condition.Eval(in)
	return t == eval.True || r.Deny && t == eval.Unknown, blamed
}

// Matching calls visit for each policy that applies, with its rules that match the action and resource type.
func (p *Policies) Matching(in *eval.Input, visit func(*Policy, []*Rule)) {
	var lists [][]int32
	for _, list := range p.grid.all(in.Type, in.Action) {
		lists = append(lists, *list)
	}
	for next := takeLowest(lists); next != None; {
		policy, rules := p.rules[next].policy, []*Rule(nil)
		for ; next != None && p.rules[next].policy == policy; next = takeLowest(lists) {
			if s := &p.rules[next]; s.actions == nil || s.actions.Match(in.Action) {
				rules = append(rules, &policy.Rules[s.place])
			}
		}
		if policy.TargetsSubject(in) {
			visit(policy, rules)
		}
	}
}

// Actions returns the actions, wildcards aside, that the rules for a resource type and their policies' targets name.
func (p *Policies) Actions(resource string) (actions []string) {
	for _, policy := range p.List {
		if len(policy.Resources) > 0 && !Matches(policy.Resources, resource) {
			continue
		}
		targets := policy.Actions
		for i := range policy.Rules {
			if rule := &policy.Rules[i]; Matches(rule.Resources, resource) {
				actions, targets = append(append(actions, rule.Actions...), targets...), nil
			}
		}
	}
	return slices.DeleteFunc(actions, isWild)
}
