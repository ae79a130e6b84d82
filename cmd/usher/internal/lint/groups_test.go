package lint_test

import (
	"testing"

	"github.com/usher-authz/usher"
)

func TestSlipsThatSwitchOffADenyOnGroups(t *testing.T) {
	const groups = "subject.groups"
	guarded := func(field string) *usher.Condition { return usher.All(usher.Exists(field), usher.Eq(field, true)) }
	for c, want := range map[*usher.Condition]string{
		usher.Contains(groups, "group:contractors"):          "",
		usher.Contains(groups, "group:from-a-token"):         "",
		usher.Contains(groups, "group:team-2"):               "",
		usher.Contains(groups, "$subject.id"):                "",
		usher.Eq(groups, "group:contractors"):                `subject.groups is a list, so "eq" is always unknown`,
		usher.Contains(groups, "contractors"):                `"contractors" can never be among subject.groups`,
		usher.In(groups, []string{"group:team-1", "group:"}): `"group:" can never be among`,
		usher.Contains(groups, 7):                            "comparing it with 7 is always unknown",
		usher.Contains(groups, "group:a, group:b"):           "is one group",
		usher.Contains(groups, "group:acme/*"):               "the star in the group",
		usher.Contains(groups, "group:{tenant}"):             "matches only itself",
		usher.Contains(groups, "group:contractor"):           `(did you mean "group:contractors"?)`,
		usher.Contains(groups, "group:Interns"):              `(did you mean "group:interns"?)`,
		usher.Eq("subject.id", "group:contractors"):          "only in a check of the group itself",
		usher.StartsWith("subject.id", "group:acme/"):        "",
		usher.All(usher.Exists(x), usher.Eq(x, groups)):      `write "$subject.groups"`,
		guarded("subject.attributes.external"):               `only groups such as "group:interns" have the attribute "external"`,
		guarded("subject.attributes.remote"):                 "",
		guarded("resource.attributes.external"):              "",
	} {
		document := only(usher.Deny, c)
		document.Subjects = []usher.Subject{
			{ID: "ana", Groups: []string{"group:contractors", "group:team-1"}, Attributes: usher.Attributes{"remote": true}},
			{ID: "group:interns", Attributes: usher.Attributes{"external": true, "remote": true}},
		}
		expect(t, want, warnings(t, document, ""), c)
	}
}

func TestGroupsThatRanTogetherInASubject(t *testing.T) {
	for id, want := range map[string]string{
		"group:a - group:b": `subjects[0].groups[1]: subject "ana": "group:a - group:b" is one group`, "group:Sales - EMEA": "", "group:cn=a,ou=b": "",
	} {
		expect(t, want, warnings(t, usher.Document{Subjects: []usher.Subject{{ID: "ana", Groups: []string{"group:c", id}}}}, ""), id)
	}
}
