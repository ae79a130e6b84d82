package decide

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/eval"
)

const tenantField = "resource.attributes.tenant"

func leafOf(name string, op eval.Op, written any) *eval.Node {
	field, err := eval.ParseField(name)
	if err != nil {
		panic(err)
	}
	n, err := eval.Leaf(field, op, written)
	if err != nil {
		panic(err)
	}
	return n
}

func equals(name string, written any) *eval.Node { return leafOf(name, eval.Eq, written) }
func all(children ...*eval.Node) *eval.Node      { return eval.Group(eval.All, children) }
func tenant(i int) string                        { return fmt.Sprint("t", i) }

// listOf returns a list of n rules, of which every tenth is a deny.
func listOf(n int, condition func(i int) *eval.Node) (*ruleList, []step) {
	list, rules := new(ruleList), make([]step, n)
	for i := range rules {
		rules[i].Trigger, list.numbers = Trigger{condition(i), i%10 == 0}, append(list.numbers, int32(i))
	}
	newSplitter(rules).finish(list)
	return list, rules
}

func (l *ruleList) met(v view) []int32 {
	return slices.Sorted(slices.Values(slices.Concat(l.appendTo(nil, v)...)))
}

func TestARequestMeetsOnlyItsTenantsRules(t *testing.T) {
	in := &eval.Input{Scope: "t7", ID: "t7", Resource: map[string]any{"tenant": "t7", "state": "t1", "price": "$t7"}}
	for name, condition := range map[string]func(i int) *eval.Node{
		"the whole condition": func(i int) *eval.Node { return equals("scope", tenant(i)) },
		"a literal dollar":    func(i int) *eval.Node { return equals("resource.attributes.price", "$$"+tenant(i)) },
		"in, with a repeat":   func(i int) *eval.Node { return leafOf("scope", eval.In, []string{tenant(i), "x", tenant(i)}) },
		"nested, after a field that tells less": func(i int) *eval.Node {
			return all(equals("resource.attributes.state", tenant(i%2)), all(equals(tenantField, tenant(i))))
		},
		"beside a field of each tenant's own": func(i int) *eval.Node {
			return all(equals("environment."+tenant(i), "on"), equals("scope", tenant(i)))
		},
		"beside a field with more texts, but one for half the rules": func(i int) *eval.Node {
			return all(leafOf("resource.id", eval.In, [][]string{{tenant(-i), tenant(100 + i), tenant(200 + i)}, {"t7"}}[i%2]), equals("scope", tenant(i)))
		},
		"by two fields": func(i int) *eval.Node { return equals([]string{"scope", tenantField}[i%2], tenant(i)) },
	} {
		list, _ := listOf(40, condition)
		assert.Equal(t, []int32{7}, list.met(view{in: in}), name)
		assert.Len(t, list.met(view{}), 40, name)
	}
}

func TestRulesThatNoTextRulesOutAreNotSplit(t *testing.T) {
	for name, condition := range map[string]func(i int) *eval.Node{
		"no condition": func(int) *eval.Node { return nil },
		"one text":     func(int) *eval.Node { return equals("scope", "t") },
		"neq":          func(i int) *eval.Node { return leafOf("scope", eval.Neq, tenant(i)) },
		"numbers":      func(i int) *eval.Node { return equals(tenantField, i) },
		"references":   func(i int) *eval.Node { return equals("scope", "$environment."+tenant(i)) },
		"roles":        func(i int) *eval.Node { return leafOf("subject.roles", eval.In, []string{tenant(i)}) },
		"empty lists":  func(int) *eval.Node { return leafOf("scope", eval.In, []string{}) },
		"long lists":   func(i int) *eval.Node { return leafOf("scope", eval.In, slices.Repeat([]string{tenant(i)}, 17)) },
		"any":          func(i int) *eval.Node { return eval.Group(eval.Any, []*eval.Node{equals("scope", tenant(i)), nil}) },
		"none":         func(i int) *eval.Node { return all(eval.Group(eval.None, []*eval.Node{equals("scope", tenant(i))})) },
	} {
		list, _ := listOf(40, condition)
		assert.Nil(t, list.split, name)
	}
	few, _ := listOf(minKeyed-1, func(i int) *eval.Node { return equals("scope", tenant(i)) })
	assert.Nil(t, few.split)
}

func TestAnUnknownFieldLeavesTheDeniesAndAListLeavesAll(t *testing.T) {
	list, _ := listOf(40, func(i int) *eval.Node { return leafOf(tenantField+".id", eval.In, []string{tenant(i)}) })
	met := func(tenant any) []int32 {
		return list.met(view{in: &eval.Input{Resource: map[string]any{"tenant": tenant}}})
	}
	for _, unknown := range []any{nil, struct{}{}, map[string]any{"id": 7}, map[string]any{"id": true}} {
		assert.Equal(t, []int32{0, 10, 20, 30}, met(unknown), unknown)
	}
	assert.Len(t, met(map[string]any{"id": []string{"t7"}}), 40)
	assert.Empty(t, met(map[string]any{"id": "nobody"}))
}

func TestAFilterGoesByTheFieldsThatItKnows(t *testing.T) {
	v := view{in: &eval.Input{Scope: "t7", ID: "t3"}, open: true}
	list, _ := listOf(40, func(i int) *eval.Node { return equals("resource.id", tenant(i)) })
	assert.Len(t, list.met(v), 40)
	list, _ = listOf(40, func(i int) *eval.Node { return all(equals("resource.id", tenant(i)), equals("scope", tenant(i/2))) })
	assert.Equal(t, []int32{14, 15}, list.met(v))
}

func TestOnlyEqualListsShareASplit(t *testing.T) {
	_, rules := listOf(40, func(i int) *eval.Node { return equals("scope", tenant(i)) })
	s := newSplitter(rules)
	with := func(n int32) *ruleList {
		list := &ruleList{numbers: []int32{0, 1, 2, 3, 4, 5, n, 39}}
		s.finish(list)
		return list
	}
	assert.Same(t, with(6).split, with(6).split)
	assert.Equal(t, []int32{7}, with(7).met(view{in: &eval.Input{Scope: "t7"}}))
}

func TestEachRuleThatFiresIsMetOnce(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	keys := []string{"a", "b", "c", "d", "e", "f"}
	for range 50 {
		fields := keys[:1+r.IntN(len(keys))]
		list, rules := listOf(300, func(int) *eval.Node {
			var members []*eval.Node
			for range r.IntN(4) {
				field := []string{"environment.", "resource.attributes."}[r.IntN(2)] + fields[r.IntN(len(fields))]
				members = append(members, []*eval.Node{
					equals(field, tenant(r.IntN(4))), leafOf(field, eval.In, []string{tenant(r.IntN(4)), tenant(r.IntN(4))}),
				}[r.IntN(2)])
			}
			return all(members...)
		})
		require.NotNil(t, list.split)
		for range 20 {
			in := &eval.Input{Environment: map[string]any{}, Resource: map[string]any{}}
			for _, key := range keys {
				values := []any{tenant(r.IntN(5)), tenant(r.IntN(5)), nil, 1, []any{1, tenant(r.IntN(5))}}
				in.Environment[key], in.Resource[key] = values[r.IntN(len(values))], values[r.IntN(len(values))]
			}
			for _, v := range []view{{in: in}, {in: &eval.Input{Environment: in.Environment}, open: true}} {
				met := list.met(v)
				require.Len(t, slices.Compact(slices.Clone(met)), len(met))
				for i := range rules {
					if fires, _ := rules[i].Fires(in); fires && !slices.Contains(met, int32(i)) {
						t.Fatalf("rule %d is left out for %+v", i, in)
					}
				}
			}
		}
	}
}
