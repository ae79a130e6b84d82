package roleeditor

import (
	"regexp"
	"strings"
)

// A role's ID tells whose it is:
//
//	template:viewer      yours, and every tenant may assign or inherit it
//	custom:acme/auditor  the tenant acme's
//	anything else        yours, and out of the editor's reach

// isName is for tenants and for the names of their roles. With a slash, the role "b/c" of "a" would be the role "c" of
// "a/b". With capitals or other alphabets, one name could pass for another.
var isName = regexp.MustCompile(`^[a-z0-9-]{1,64}$`).MatchString

func isTemplate(roleID string) bool { return strings.HasPrefix(roleID, "template:") }

// customPrefix ends in a slash, or the tenant "acme" would own the roles of "acme2".
func customPrefix(tenant string) string { return "custom:" + tenant + "/" }

func isCustom(tenant, roleID string) bool {
	name, ok := strings.CutPrefix(roleID, customPrefix(tenant))
	return ok && isName(name)
}

func isForeignGroup(tenant, subjectID string) bool {
	group, ok := strings.CutPrefix(subjectID, "group:")
	return ok && !strings.HasPrefix(group, tenant+"/")
}
