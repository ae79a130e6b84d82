package decide

import (
	"iter"
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// Policies is every stored policy, compiled.
type Policies struct {
	list    []*Policy // by ID
	UsesNow bool
	rules   []step               // by policy ID, then in the order that the policy tries them
	grid    index.Grid[ruleList] // places in rules
	// In the grid a rule takes a place for each pair of its actions and types. A wide rule, for which that would be
	// too many, is listed by action and by type instead.
	wideActions, wideTypes index.Table[ruleList]
	beforeRBAC             int32 // rules whose policy has a lower ID than the RBAC policy
	spent                  int   // of sparePlaces
}

// Policy is a compiled policy.
type Policy struct {
	ID, Algorithm      string
	Actions, Resources []string // its targets
	Roles              []string
	Rules              []Rule // ordered so that the first to fire is the one that the algorithm picks

	// Long targets are tested at each check. Others are worked into the places of the rules, and are nil here.
	actions, resources *index.Patterns
	end                int32 // the number that follows its rules'
}

// Rule is a compiled rule.
type Rule struct {
	ID                 string
	Actions, Resources []string
	Trigger
}

// step is all that a check needs of a rule and its policy, side by side in memory.
type step struct {
	Trigger
	policy   *Policy
	place    int32 // in the policy's rules
	denies   bool  // the policy has a deny rule
	targeted bool  // the policy has targets that the places of its rules do not tell
}

// These keep the index's size in step with that of the rules.
const (
	sparePlaces = 1 << 14 // for wide rules in the grid, which is quicker; enough for any small store
	fewTargets  = 32      // each rule with a wildcard may take a place for each
)

// Add adds a policy. Add them in the order of their IDs, and then call Finish.
func (p *Policies) Add(policy *Policy) {
	p.list, policy.end = append(p.list, policy), int32(len(p.rules)+len(policy.Rules))
	if policy.ID < RBACID {
		p.beforeRBAC = policy.end
	}
	targetActions, targetResources := index.NewPatterns(policy.Actions...), index.NewPatterns(policy.Resources...)
	if len(policy.Rules) > fewTargets && len(policy.Actions) > fewTargets {
		policy.actions, targetActions = targetActions, index.NewPatterns()
	}
	if len(policy.Rules) > fewTargets && len(policy.Resources) > fewTargets {
		policy.resources, targetResources = targetResources, index.NewPatterns()
	}
	targeted := len(policy.Roles) > 0 || policy.actions != nil || policy.resources != nil
	denies := slices.ContainsFunc(policy.Rules, func(r Rule) bool { return r.Deny })
	for i, rule := range policy.Rules {
		p.UsesNow = p.UsesNow || rule.Condition != nil && rule.Condition.UsesNow
		p.place(int32(len(p.rules)), targetActions.Narrow(rule.Actions), targetResources.Narrow(rule.Resources))
		p.rules = append(p.rules, step{Trigger: rule.Trigger, place: int32(i), policy: policy, denies: denies, targeted: targeted})
	}
}

func (p *Policies) place(number int32, actions, resources []string) {
	add := func(list *ruleList) { list.numbers = append(list.numbers, number) }
	if beyond := len(actions)*len(resources) - 2*(len(actions)+len(resources)); p.spent+beyond <= sparePlaces {
		p.spent += max(0, beyond)
		for _, resource := range resources {
			for _, action := range actions {
				add(p.grid.At(resource, action))
			}
		}
		return
	}
	for _, action := range actions {
		add(p.wideActions.At(action))
	}
	for _, resource := range resources {
		add(p.wideTypes.At(resource))
	}
}

// Finish makes the policies ready for use.
func (p *Policies) Finish() {
	finish := newSplitter(p.rules).finish
	p.grid.Link(finish)
	p.wideActions.Link(finish)
	p.wideTypes.Link(finish)
}

// decide returns the number of the rule picked by the lowest policy that denies, else by the lowest that allows,
// else None. Rules are numbered as they were added. If it is a deny that fired on unknown, the field is to blame.
func (p *Policies) decide(in *eval.Input) (int32, *eval.Field) {
	exact, wild := p.grid.FindExact(in.Type, in.Action)
	switch {
	case len(wild) > 0 || !p.wideTypes.Empty() || exact == nil && p.grid.HasWild():
		return p.merge(in, exact, wild)
	case exact == nil:
		return None, nil
	case exact.split != nil:
		return p.merge(in, exact, nil)
	}
	return p.pick(in, &index.Candidates{Lists: [][]int32{exact.numbers}})
}

func (p *Policies) merge(in *eval.Input, exact *ruleList, wild []*ruleList) (int32, *eval.Field) {
	if exact == nil {
		wild = p.grid.AppendWild(make([]*ruleList, 0, index.MaxWild), in.Type, in.Action)
	}
	c := p.candidates(in.Action, in.Type, view{in: in}, exact, wild, make([][]int32, 0, index.MaxWild+1))
	return p.pick(in, &c)
}

func (p *Policies) candidates(action, resource string, v view, exact *ruleList, wild []*ruleList, lists [][]int32) index.Candidates {
	if exact != nil {
		lists = exact.appendTo(lists, v)
	}
	for _, list := range wild {
		lists = list.appendTo(lists, v)
	}
	if p.wideTypes.Empty() {
		return index.Candidates{Lists: lists}
	}
	actions := appendWide(lists[len(lists):], &p.wideActions, action, v)
	return index.Candidates{Lists: lists, Actions: actions, Types: appendWide(actions[len(actions):], &p.wideTypes, resource, v)}
}

func appendWide(lists [][]int32, table *index.Table[ruleList], name string, v view) [][]int32 {
	for _, list := range table.AppendAll(make([]*ruleList, 0, index.MaxWild), name) {
		lists = list.appendTo(lists, v)
	}
	return lists
}

func (p *Policies) pick(in *eval.Input, c *index.Candidates) (picked int32, blamed *eval.Field) {
	picked = None
	var policy *Policy
	open := false // policy applies, has not picked a rule, and can still change the answer
	for next := c.Take(); next != None; next = c.Take() {
		rule := &p.rules[next]
		if rule.policy != policy {
			policy = rule.policy
			open = (picked == None || rule.denies) && (!rule.targeted || policy.targetsPair(in.Action, in.Type) && policy.targetsSubject(in))
		} else if !open {
			c.SkipTo(policy.end)
		}
		if !open {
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

// targetsPair tests those targets for actions and types that the places of the policy's rules do not tell.
func (p *Policy) targetsPair(action, resource string) bool {
	return (p.actions == nil || p.actions.Match(action)) && (p.resources == nil || p.resources.Match(resource))
}

// targetsSubject reports whether the policy targets no roles, or one that is active.
func (p *Policy) targetsSubject(in *eval.Input) bool {
	for _, role := range p.Roles {
		if in.HasRole(role) {
			return true
		}
	}
	return len(p.Roles) == 0
}

// Numbers yields in order the numbers of the rules that match the action and resource type, whatever roles their
// policies target.
func (p *Policies) Numbers(action, resource string) iter.Seq[int32] {
	return p.numbers(action, resource, view{})
}

// numbers is Numbers, but may leave out rules that cannot fire in the view.
func (p *Policies) numbers(action, resource string, v view) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		exact, wild := p.grid.Find(resource, action)
		c := p.candidates(action, resource, v, exact, wild, nil)
		for next := c.Take(); next != None; next = c.Take() {
			if policy := p.rules[next].policy; !policy.targetsPair(action, resource) {
				c.SkipTo(policy.end)
			} else if !yield(next) {
				return
			}
		}
	}
}

// appendMatching appends each policy that applies and has a rule that matches the action and resource type. It may
// leave out rules that cannot fire in the view.
func (p *Policies) appendMatching(applied []Applied, in *eval.Input, v view) []Applied {
	for numbers := slices.Collect(p.numbers(in.Action, in.Type, v)); len(numbers) > 0; {
		policy := p.rules[numbers[0]].policy
		count, _ := slices.BinarySearch(numbers, policy.end)
		if policy.targetsSubject(in) {
			rules := make([]Matched, count)
			for i := range rules {
				rule := &policy.Rules[p.rules[numbers[i]].place]
				rules[i] = Matched{Trigger: rule.Trigger, ID: rule.ID}
			}
			applied = append(applied, Applied{ID: policy.ID, Algorithm: policy.Algorithm, Rules: rules, roles: policy.Roles})
		}
		numbers = numbers[count:]
	}
	return applied
}

// actionsOn returns the actions, wildcards aside, that the rules for a resource type and their policies' targets name.
func (p *Policies) actionsOn(resource string) (actions []string) {
	for _, policy := range p.list {
		if len(policy.Resources) > 0 && !index.Matches(policy.Resources, resource) {
			continue
		}
		targets := policy.Actions
		for i := range policy.Rules {
			if rule := &policy.Rules[i]; index.Matches(rule.Resources, resource) {
				actions, targets = append(append(actions, rule.Actions...), targets...), nil
			}
		}
	}
	return slices.DeleteFunc(actions, index.IsWild)
}
