package lint

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/suggest"
)

const groupPrefix, groupsField = "group:", "subject.groups"

func isGroup(id string) bool {
	return strings.HasPrefix(id, groupPrefix) && id != groupPrefix && problems.NameFault(id) == ""
}

// groups is what a document's subjects tell of groups. There may be others, since a group need not be stored.
type groups struct {
	known      map[string]bool // by name, without the prefix
	words      suggest.Words
	attributes map[string]string // for each key that only groups have, one of them
}

func groupsIn(document usher.Document) groups {
	g := groups{known: map[string]bool{}, attributes: map[string]string{}}
	for _, subject := range document.Subjects {
		for _, id := range subject.Groups {
			g.known[strings.TrimPrefix(id, groupPrefix)] = true
		}
		if name, ok := strings.CutPrefix(subject.ID, groupPrefix); ok {
			g.known[name] = true
			for key := range subject.Attributes {
				g.attributes[key] = subject.ID
			}
		}
	}
	for _, subject := range document.Subjects {
		if len(g.attributes) > 0 && !strings.HasPrefix(subject.ID, groupPrefix) {
			for key := range subject.Attributes {
				delete(g.attributes, key)
			}
		}
	}
	g.words = suggest.NewWords(slices.Sorted(maps.Keys(g.known)))
	return g
}

var secondGroup = regexp.MustCompile(`[\s,;|]` + groupPrefix)

// group looks at text that stands for one group.
func (l *linter) group(key, id string) {
	switch {
	case !isGroup(id):
		l.warn(key, "%q can never be among subject.groups: a group's ID is %q and a name", id, groupPrefix)
	case secondGroup.MatchString(id):
		l.warn(key, "%q is one group: make each an item of the list", id)
	case strings.Contains(id, "*"):
		l.warn(key, "the star in the group %q is plain text", id)
	default:
		l.placeholder(key, id)
	}
}

// deniedGroups looks for a misspelt group in a deny, which switches it off without a sign.
func (l *linter) deniedGroups(leaf *usher.Condition) {
	if leaf.Field != groupsField || reference(leaf) != "" {
		return
	}
	for _, item := range literals(leaf) {
		id, _ := item.(string)
		name, ok := strings.CutPrefix(id, groupPrefix)
		if !ok || l.groups.known[name] {
			continue
		}
		// Groups often differ only by a number.
		if meant := l.groups.words.Nearest(name); meant != "" && withoutDigits(meant) != withoutDigits(name) {
			l.warn(at, "no subject is in %q (did you mean %q?)", id, groupPrefix+meant)
		}
	}
}

func withoutDigits(name string) string {
	return strings.Join(strings.FieldsFunc(name, unicode.IsDigit), "")
}

// groupAttributes finds a test of an attribute that members were probably meant to get from their group.
func (l *linter) groupAttributes(leaf *usher.Condition) {
	for _, field := range attributesOf(leaf) {
		key := field.Steps()[0].Key
		if group := l.groups.attributes[key]; group != "" && strings.HasPrefix(field.String(), "subject.") {
			l.warn(at, "only groups such as %q have the attribute %q, and their members do not get it: test subject.groups", group, key)
		}
	}
}
