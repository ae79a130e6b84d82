package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/strmap"
	"github.com/usher-authz/usher/internal/value"
)

// This file spares a request the rules of other tenants: those that need a field to be some text which it is not.
//
// It only leaves out rules that cannot fire. The others keep their numbers, and so their order, and their whole
// conditions are still evaluated.

// ruleList is the rules that are stored under one pattern, or one pair of them.
type ruleList struct {
	numbers []int32 // sorted
	split   *split  // of the same rules; nil if that would not pay
}

// split divides rules by the text that they need one field to be.
type split struct {
	field  *eval.Field
	byText strmap.Map[[]int32]
	keyed  ruleList // all that are in byText
	denies ruleList // among those
	others ruleList // that need nothing of the field
}

// view is what is known of a request. The zero view knows nothing, and so leaves out no rule.
type view struct {
	in   *eval.Input
	open bool // the resource's ID and attributes are not known, as in a filter
}

// appendTo appends sorted lists that together hold each rule that can fire.
func (l *ruleList) appendTo(lists [][]int32, v view) [][]int32 {
	if l.split == nil {
		return append(lists, l.numbers)
	}
	return l.appendSplit(lists, v)
}

func (l *ruleList) appendSplit(lists [][]int32, v view) [][]int32 {
	s := l.split
	switch {
	case len(l.numbers) == 0:
		return lists
	case s == nil || v.in == nil:
		return append(lists, l.numbers)
	}
	lists = s.others.appendSplit(lists, v)
	if v.open && s.field.Open() {
		return s.keyed.appendSplit(lists, v)
	}
	switch text, kind := s.field.Text(v.in); kind {
	case value.String:
		if numbers := s.byText.Get(text); numbers != nil {
			return append(lists, *numbers)
		}
		return lists
	case value.List:
		return s.keyed.appendSplit(lists, v)
	}
	return s.denies.appendSplit(lists, v) // an unknown never allows, and it does deny
}

const (
	minKeyed = 8 // rules with an equality on one field; fewer are as quick to try
	maxDepth = 4 // of splits within splits
)

// splitter splits the lists of one set of rules.
type splitter struct {
	rules      []step
	equalities [][]eval.Equality     // of each rule
	done       map[[3]int32]ruleList // by length and ends. Rules that name several actions make many equal lists
}

func newSplitter(rules []step) *splitter {
	s := &splitter{rules, make([][]eval.Equality, len(rules)), map[[3]int32]ruleList{}}
	for i := range rules {
		s.equalities[i] = rules[i].Condition.Equalities()
	}
	return s
}

// finish makes a list ready for use, once its numbers have been appended in order.
func (s *splitter) finish(l *ruleList) {
	if l.numbers = slices.Compact(l.numbers); len(l.numbers) < minKeyed {
		return
	}
	key := [3]int32{int32(len(l.numbers)), l.numbers[0], l.numbers[len(l.numbers)-1]}
	if !slices.Equal(s.done[key].numbers, l.numbers) {
		s.done[key] = ruleList{l.numbers, s.split(l.numbers, nil)}
	}
	*l = s.done[key]
}

// split splits rules by the best field that is not among those used, and then what that leaves by the next best.
func (s *splitter) split(numbers []int32, used []string) *split {
	if len(numbers) < minKeyed || len(used) == maxDepth {
		return nil
	}
	best := s.best(numbers, used)
	if best == nil {
		return nil
	}
	keyed := best.keyed.numbers
	for _, n := range numbers {
		if len(keyed) == 0 || keyed[0] != n {
			best.others.numbers = append(best.others.numbers, n)
		} else if keyed = keyed[1:]; s.rules[n].Deny {
			best.denies.numbers = append(best.denies.numbers, n)
		}
	}
	used = append(slices.Clip(used), best.field.String())
	best.others.split, best.denies.split = s.split(best.others.numbers, used), s.split(best.denies.numbers, used)
	if best.field.Open() { // for filters, which may know another of the rules' fields
		best.keyed.split = s.split(best.keyed.numbers, used)
	}
	return best
}

// best returns the split that tells its rules apart best, with byText and keyed filled in, or nil if none pays.
func (s *splitter) best(numbers []int32, used []string) (best *split) {
	var byField strmap.Map[*split]
	for _, n := range numbers {
		for _, e := range s.equalities[n] {
			if slices.Contains(used, e.Field.String()) {
				continue
			}
			at := byField.At(e.Field.String())
			if *at == nil {
				*at = &split{field: e.Field}
			}
			(*at).add(n, e.Texts)
		}
	}
	most := 1.0
	for _, at := range byField.All {
		if gain := (*at).gain(); gain > most && len((*at).keyed.numbers) >= minKeyed {
			best, most = *at, gain
		}
	}
	return best
}

func (s *split) add(number int32, texts []string) {
	s.keyed.numbers = append(s.keyed.numbers, number)
	for _, text := range texts {
		list := s.byText.At(text)
		*list = append(*list, number)
	}
}

// gain returns how many times fewer of the keyed rules a request meets, if each text is asked for as often as rules
// name it. It is 1 if they all name the same.
func (s *split) gain() float64 {
	var asked, met float64
	for _, list := range s.byText.All {
		n := float64(len(*list))
		asked, met = asked+n, met+n*n
	}
	return float64(len(s.keyed.numbers)) * asked / met
}
