package main

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Every scope and every group begins with its tenant, so two tenants can both have a team "eng".

func itemPrefix(tenant string) string { return tenant + "/item:" }

func scopeOf(tenant string, id int64) string { return itemPrefix(tenant) + strconv.FormatInt(id, 10) }

func team(tenant, name string) string { return "group:" + tenant + "/team:" + name }

func everyone(tenant string) string { return "group:" + tenant + "/everyone" }

// linkGroup is named after a hash of the link's token, so that the share dialog and the tables give no link away.
func linkGroup(tenant, token string) string {
	sum := sha256.Sum256([]byte(token))
	return fmt.Sprintf("group:%s/link:%x", tenant, sum[:16])
}

// tenantOf takes a scope or a group.
func tenantOf(name string) string {
	tenant, _, _ := strings.Cut(strings.TrimPrefix(name, "group:"), "/")
	return tenant
}

// isName is for the names that clients choose: those of people and teams. They have no colon, so no person's ID begins
// with "group:". Somebody who signed in with a group's ID would hold all that the group does.
var isName = regexp.MustCompile(`^[a-z0-9-]{1,64}$`).MatchString

func isTeamOf(tenant, subject string) bool {
	name, ok := strings.CutPrefix(subject, team(tenant, ""))
	return ok && isName(name)
}
