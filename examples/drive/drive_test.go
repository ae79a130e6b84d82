package main

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestTheWalkThroughInTheREADME(t *testing.T) {
	for _, tool := range []string{"bash", "curl"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip(err)
		}
	}
	readme, err := os.ReadFile("README.md")
	require.NoError(t, err)
	var script, want string
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(string(readme), -1) {
		for line := range strings.Lines(block[1]) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				script += command
			} else {
				want += line
			}
		}
	}
	shell := exec.CommandContext(t.Context(), "bash", "-c", strings.Replace(script, "http://127.0.0.1:8080", start(t).server.URL, 1))
	shell.Env = append(os.Environ(), "no_proxy=127.0.0.1")
	got, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", got)
	assert.Equal(t, want, string(got))
}

func TestNothingCrossesTenantsUnshared(t *testing.T) {
	s := start(t)
	s.expect(204, "gus", "POST /tenants/t2/teams/eng/members member=hal") // Acme has a team of that name too
	for _, person := range []string{"gus", "hal", "stranger"} {
		s.expect(404, person, "GET /items/%d", handbook)
		s.expect(404, person, "GET /items/%d", roadmap)
	}
	for _, line := range []string{
		"PUT /items/5 text=x", "DELETE /items/5", "GET /items/4/items", "POST /items/4/items kind=file&name=x",
		"POST /items/5/move to=8", "POST /items/9/move to=4", "GET /items/5/shares", "POST /items/5/links",
		"POST /items/5/shares with=gus&role=viewer", "DELETE /items/3/shares?with=group:t1/team:eng&role=editor",
	} {
		s.expect(404, "gus", "%s", line)
	}
	for _, line := range []string{
		"GET /tenants/t1/teams/eng/members", "POST /tenants/t1/teams/eng/members member=gus",
		"DELETE /tenants/t1/teams/web/members?member=ben", "DELETE /tenants/t1/teams/eng",
	} {
		s.expect(403, "gus", "%s", line)
	}
	assert.Empty(t, s.list("gus", "GET /shared"))
	assert.Empty(t, s.list("hal", "GET /shared"))
	assert.Empty(t, s.list("stranger", "GET /shared"))

	s.expect(401, "group:t1/team:eng", "GET /items/%d", roadmap)
	s.expect(401, "", "GET /items/%d", handbook)
	s.expect(400, "ana", "POST /items/%d/shares with=group:t2/team:eng&role=viewer", roadmap)
	s.expect(400, "ana", "POST /items/%d/shares with=group:t2/everyone&role=viewer", roadmap)
	s.expect(400, "ana", "POST /tenants/t1/teams/eng/members member=group:t2/team:eng")
	s.expect(400, "gus", "POST /tenants/t2/teams/eng/members member=group:t1/team:eng")

	// A guest gets what was shared and no more, even one who is an admin at home.
	s.grant("ana", designs, "gus", "owner")
	s.expect(204, "gus", "PUT /items/%d text=hello", roadmap)
	assert.Equal(t, "hello", fetch[item](s, "ben", "GET /items/%d", roadmap).Text)
	assert.Equal(t, []int64{designs, roadmap}, s.list("gus", "GET /shared"))
	s.expect(404, "hal", "GET /items/%d", roadmap)

	// Acme's rule for guests binds him.
	s.expect(403, "gus", "POST /items/%d/shares with=hal&role=viewer", roadmap)
	s.expect(403, "gus", "POST /items/%d/links", roadmap)
	s.expect(403, "gus", "POST /items/%d/move to=%d", roadmap, globexTop)
	s.grant("gus", globexTop, "ana", "editor")
	s.expect(400, "ana", "POST /items/%d/move to=%d", roadmap, globexTop)
}

func TestNobodySharesMoreThanTheyHold(t *testing.T) {
	s := start(t)
	s.step("by a role", func(s service) {
		s.expect(403, "cy", "POST /items/%d/shares with=hal&role=viewer", handbook)
		s.expect(403, "cy", "PUT /items/%d text=x", handbook)
		s.expect(403, "cy", "GET /items/%d/shares", handbook)
		for _, role := range []string{"owner", "admin", "*", ""} {
			s.expect(403, "ben", "POST /items/%d/shares with=ben&role=%s", roadmap, role)
		}
		s.expect(403, "ana", "POST /items/%d/shares with=ben&role=admin", roadmap)
		s.expect(404, "ben", "POST /items/%d/shares with=ben&role=viewer", reviews)
		s.grant("ana", roadmap, "olga", "owner")
		s.expect(403, "ben", "DELETE /items/%d/shares?with=olga&role=owner", roadmap)
	})
	s.step("by a move", func(s service) {
		own := s.add("ben", folder, engineering)
		s.expect(403, "ben", "POST /items/%d/move to=%d", roadmap, own) // he would own it there
		s.expect(403, "ben", "DELETE /items/%d", roadmap)
		s.expect(404, "ben", "POST /items/%d/move to=%d", salaries, own)
		s.grant("ana", reviews, "ben", "viewer")
		s.expect(403, "ben", "POST /items/%d/move to=%d", own, reviews)
		s.expect(403, "ben", "POST /items/%d/items kind=file&name=x", reviews)
	})
	s.step("by a team", func(s service) {
		s.expect(403, "cy", "POST /tenants/t1/teams/eng/members member=cy")
		s.expect(403, "ben", "POST /tenants/t1/teams/web/members member=cy")
		s.expect(404, "cy", "GET /items/%d", roadmap)
	})
	s.step("by a link", func(s service) {
		s.expect(403, "cy", "POST /items/%d/links", handbook)
		s.expect(400, "ben", "POST /items/%d/links role=editor", roadmap)
		link := fetch[string](s, "ben", "POST /items/%d/links", roadmap)
		s.expect(405, "", "PUT %s text=x", link)
		s.expect(400, "ben", "POST /items/%d/shares with=%s&role=editor", roadmap, linkGroup(acme, strings.Split(link, "/")[2]))
	})
	s.step("by a longer Until", func(s service) {
		end := time.Now().Add(time.Hour).UTC()
		then, later := end.Format(time.RFC3339), end.Add(time.Second).Format(time.RFC3339)
		s.expect(204, "ana", "POST /tenants/t1/teams/temps/members member=cy")
		s.expect(204, "ana", "POST /items/%d/shares with=group:t1/team:temps&role=editor&until=%s", designs, then)
		s.grant("ana", roadmap, "cy", "viewer") // for ever, but a viewer cannot share

		s.expect(403, "cy", "POST /items/%d/shares with=cy&role=editor", roadmap)
		s.expect(403, "cy", "POST /items/%d/shares with=group:t1/team:temps&role=editor&until=%s", designs, later)
		s.expect(403, "cy", "POST /items/%d/links", roadmap)
		s.expect(403, "cy", "POST /items/%d/links until=%s", roadmap, later)
		s.expect(204, "cy", "POST /items/%d/shares with=hal&role=editor&until=%s", roadmap, then)
		s.expect(200, "cy", "POST /items/%d/links until=%s", roadmap, then)

		s.expect(400, "ana", "POST /items/%d/shares with=cy&role=owner&until=%s", roadmap, then)
		for _, slip := range []string{"until=", "until=tomorrow", "until=2001-01-01T00:00:00Z", "until=0001-01-01T00:00:00Z", "ends=" + then} {
			s.expect(400, "ana", "POST /items/%d/shares with=cy&role=editor&%s", roadmap, slip)
		}
		s.expect(400, "ana", "DELETE /items/%d unread=body", roadmap)
	})
}

func TestTheListAgreesWithTheChecks(t *testing.T) {
	s := start(t)
	inner := s.add("ben", restricted, designs)
	last := s.add("ben", file, inner)
	authors := map[int64]string{globexTop: "gus", salesPlan: "gus", inner: "ben", last: "ben"}
	for id := range int64(salaries) {
		authors[id+1] = "ana"
	}
	s.grant("gus", salesPlan, "ben", "viewer")
	s.grant("gus", globexTop, "group:t2/everyone", "viewer")
	s.grant("ana", salaries, "cy", "viewer")
	s.expect(204, "ana", "POST /tenants/t1/teams/eng/members member=hal")
	s.expect(204, "ana", "POST /items/%d/move to=%d", designs, acmeTop)

	for person, want := range map[string][]int64{
		"ana": {inner, last}, "ben": {handbook, engineering, salesPlan}, "cy": {handbook, salaries}, "hal": {engineering, globexTop, salesPlan},
	} {
		var checked, listed []int64
		for id := int64(1); id <= last; id++ {
			if code, _ := s.send(person, "GET /items/%d", id); code == 200 && authors[id] != person {
				checked = append(checked, id)
			}
		}
		for page := s.list(person, "GET /shared?limit=2"); page != nil; page = s.list(person, "GET /shared?limit=2&after=%d", page[len(page)-1]) {
			assert.LessOrEqual(t, len(page), 2)
			listed = append(listed, page...)
			require.LessOrEqual(t, len(listed), int(last))
		}
		assert.Equal(t, want, checked, person)
		assert.Equal(t, want, listed, person)
	}
	s.expect(400, "ben", "GET /shared?limit=-1")
}

func TestSharesFollowTheFolders(t *testing.T) {
	s := start(t)
	assert.Equal(t, []int64{designs}, s.list("ben", "GET /items/%d/items", engineering))
	assert.Equal(t, []int64{designs, reviews}, s.list("ana", "GET /items/%d/items", engineering))

	s.grant("ana", reviews, "cy", "viewer")
	s.grant("ana", designs, "hal", "viewer")
	admin := usher.Holding{Subject: "ana", Role: "admin", Scope: "t1"}
	hal := usher.Holding{Subject: "hal", Role: "viewer", Scope: "t1/item:4"}
	cy := usher.Holding{Subject: "cy", Role: "viewer", Scope: "t1/item:6"}
	assert.Equal(t, []usher.Holding{admin, cy}, fetch[[]usher.Holding](s, "ana", "GET /items/%d/shares", salaries))

	s.expect(204, "ana", "POST /items/%d/move to=%d", designs, reviews)
	s.expect(404, "ben", "GET /items/%d", roadmap)
	s.expect(200, "cy", "GET /items/%d", roadmap)
	s.expect(200, "hal", "GET /items/%d", roadmap)
	assert.Equal(t, []usher.Holding{admin, hal, cy}, fetch[[]usher.Holding](s, "ana", "GET /items/%d/shares", roadmap))

	s.expect(204, "ana", "DELETE /items/%d/shares?with=hal&role=viewer", designs)
	s.expect(404, "hal", "GET /items/%d", roadmap)

	s.expect(409, "ana", "POST /items/%d/move to=%d", engineering, designs) // which is below it, past a restricted folder
	s.expect(400, "ana", "POST /items/%d/move to=%d", designs, handbook)
	s.expect(400, "ana", "POST /items/%d/items kind=secret&name=x", designs)

	deepest := int64(acmeTop)
	for range maxPlaces - 1 {
		deepest = s.add("ana", folder, deepest)
	}
	s.expect(409, "ana", "POST /items/%d/items kind=file&name=x", deepest)
	s.expect(409, "ana", "POST /items/%d/move to=%d", designs, deepest-1) // the roadmap in it would be too deep
}

func TestADeleteRevokesInTheSameCommit(t *testing.T) {
	s := start(t)
	id := s.add("ben", file, designs)
	s.grant("ben", id, "hal", "viewer")
	s.expect(200, "ben", "POST /items/%d/links", id)
	s.expect(409, "ana", "DELETE /items/%d", designs)

	execute := func(statement string) {
		_, err := s.store.DB().ExecContext(t.Context(), statement)
		require.NoError(t, err)
	}
	execute(`CREATE TRIGGER fault BEFORE DELETE ON usher_assignments BEGIN SELECT RAISE(ABORT, 'a fault that the test staged'); END`)
	s.expect(503, "ben", "DELETE /items/%d", id)
	s.expect(200, "hal", "GET /items/%d", id)
	assert.Len(t, s.stored(id), 3)

	execute(`DROP TRIGGER fault`)
	s.expect(204, "ben", "DELETE /items/%d", id)
	s.expect(404, "ana", "GET /items/%d", id)
	assert.Empty(t, s.stored(id))
	assert.Len(t, s.stored(engineering), 1)
	assert.Greater(t, s.add("ben", file, designs), id)
}

func TestTeamsAndLinks(t *testing.T) {
	s := start(t)
	s.step("a link opens its folder to anybody, until it is removed", func(s service) {
		link := fetch[string](s, "ben", "POST /items/%d/links", engineering)
		token := strings.Split(link, "/")[2]
		s.grant("ana", salaries, "visitor", "viewer") // a person who has picked that name
		s.expect(200, "", "GET /links/%s/items/%d", token, roadmap)
		assert.Equal(s, []int64{designs}, s.list("", "GET %s/items", link))
		for _, id := range []int64{handbook, salaries, salesPlan} {
			s.expect(404, "", "GET /links/%s/items/%d", token, id)
		}
		s.expect(404, "", "GET /links/guess/items/%d", roadmap)

		group := fetch[[]usher.Holding](s, "ben", "GET /items/%d/shares", engineering)[1].Subject
		assert.NotContains(s, group, token)
		s.expect(204, "ben", "DELETE /items/%d/shares?with=%s&role=viewer", engineering, group)
		s.expect(404, "", "GET %s", link)
	})
	s.step("a share that has ended is gone before it is purged", func(s service) {
		ended := usher.Assignment{Role: "viewer", Scope: scopeOf(acme, reviews), Until: time.Now().Add(-time.Second)}
		require.NoError(s, s.engine.Admin().SaveSubject(s.Context(), usher.Subject{ID: "hal", Assignments: []usher.Assignment{ended}}))
		s.expect(404, "hal", "GET /items/%d", reviews)
		assert.Empty(s, s.list("hal", "GET /shared"))
		assert.Len(s, fetch[[]usher.Holding](s, "ana", "GET /items/%d/shares", reviews), 1)
		assert.Len(s, s.stored(reviews), 1)
	})
	s.step("a member holds what the team does", func(s service) {
		s.expect(204, "ana", "POST /tenants/t1/teams/web/members member=cy")
		s.expect(200, "cy", "GET /items/%d", roadmap)
		assert.Equal(s, []string{"ben", "cy"}, fetch[[]string](s, "ana", "GET /tenants/t1/teams/web/members"))
		s.expect(204, "ana", "DELETE /tenants/t1/teams/web/members?member=cy")
		s.expect(404, "cy", "GET /items/%d", roadmap)
		s.expect(200, "cy", "GET /items/%d", handbook)
	})
	s.step("a new team of an old name starts with nothing", func(s service) {
		s.expect(204, "ana", "DELETE /tenants/t1/teams/eng")
		s.expect(204, "ana", "POST /tenants/t1/teams/eng/members member=cy")
		s.expect(404, "cy", "GET /items/%d", roadmap)
		s.grant("ana", designs, "group:t1/team:eng", "viewer")
		s.expect(200, "cy", "GET /items/%d", roadmap)
		s.expect(404, "ben", "GET /items/%d", roadmap)
	})
}

func TestARestartUndoesNoRevoke(t *testing.T) {
	name := sampleCopy(t)
	t.Run("before", func(t *testing.T) {
		startOn(t, name).expect(204, "ana", "DELETE /tenants/t1/teams/web/members?member=ben")
	})
	startOn(t, name).expect(404, "ben", "GET /items/%d", roadmap)
}
