package adaptertest

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

func (k *kit) roleGetter() usher.RoleGetter {
	k.Helper()
	getter, ok := k.Adapter.(usher.RoleGetter)
	if !ok {
		k.Fatalf("the adapter is a RoleGetter, and its transaction, a %T, is not", k.Adapter)
	}
	return getter
}

// gets requires that the IDs find just the wanted roles. It then overwrites what it got, for the next read to notice.
func (k *kit) gets(ids []string, want ...usher.Role) {
	k.Helper()
	got, err := k.roleGetter().GetRoles(k.ctx, slices.Clone(ids))
	k.must(err)
	k.same(fmt.Sprintf("GetRoles of %d IDs, from %.40q", len(ids), ids[:min(len(ids), 8)]), usher.Document{Roles: got}, usher.Document{Roles: want})
	scribble(got)
}

// getsAsListed requires that GetRoles and ListRoles both give the wanted roles. The absent ones are asked for too.
func (k *kit) getsAsListed(want []usher.Role, absent ...string) {
	k.Helper()
	ids := slices.Clone(absent)
	for _, role := range want {
		ids = append(ids, role.ID)
	}
	k.gets(ids, want...)
	k.gets(ids, want...)
	k.hasRoles(want...)
}

// manyIDs is more than one statement can have parameters for, in any usual database.
const manyIDs = 70_000

// getsPlainRoles begins with plainContents in the store, and writes nothing.
func (k *kit) getsPlainRoles() {
	roles := plainContents().Roles
	editor := roles[0]
	k.getsAsListed(roles)
	k.gets(nil)
	k.gets([]string{"editor", "nobody", "editor"}, editor)
	for _, id := range []string{
		"Viewer", "víewer", "viewer ", " viewer", "viewer\x00", "view", "v_ewer", "%", "viewer,editor", `viewer","editor`, "' OR ''='",
		"", "\xff\xfe", strings.Repeat("x", 600),
	} {
		k.gets([]string{id, "editor"}, editor)
	}

	ids := []string{"editor"}
	for i := range manyIDs {
		ids = append(ids, fmt.Sprint("absent-", i))
	}
	k.gets(append(ids, "editor", "viewer"), roles...)

	ctx, cancel := context.WithCancel(k.ctx)
	cancel()
	if got, err := k.roleGetter().GetRoles(ctx, []string{"editor"}); err != nil || len(got) == 0 { // roles in code need no query
		k.fails("GetRoles once the context has ended", err, context.Canceled)
	}
}

// getsWhatIsWritten begins with no roles in the store, and returns those that it leaves.
func (k *kit) getsWhatIsWritten() []usher.Role {
	k.gets([]string{"base"})
	k.save(usher.Document{Roles: richContents().Roles})
	want := richContents().Roles
	k.getsAsListed(want)

	want[1].Name = "changed"
	k.must(k.SaveRole(k.ctx, want[1]))
	k.getsAsListed(want)

	k.must(k.DeleteRole(k.ctx, "base"))
	want[2].Inherits = want[2].Inherits[1:]
	k.getsAsListed(want[1:], "base")
	k.saveRoles("base") // which the old one's heir does not inherit
	k.getsAsListed(want)
	return want
}

var roleGetterReadCases = []testCase{{"GetRolesReturnsJustTheNamedRoles", (*kit).getsPlainRoles}}

var roleGetterCases = []testCase{
	{"GetRolesFollowsEveryWrite", func(k *kit) {
		want := k.getsWhatIsWritten()
		alike := []usher.Role{{ID: "r"}, {ID: "R"}, {ID: "ŕ"}, {ID: "7"}, {ID: "07"}, {ID: `"a", {b}\`}, {ID: "NULL"}, {ID: "\ufffd"}}
		more := slices.Clone(alike)
		for i := range 1100 { // more than a page of any usual size
			more = append(more, usher.Role{ID: fmt.Sprint("role-", i)})
		}
		k.saveAtOnce(usher.Document{Roles: more})
		k.getsAsListed(append(want, more...))
		for _, role := range alike {
			k.gets([]string{role.ID, "\xff"}, role)
		}
	}},
}

var roleGetterTransactorCases = []testCase{
	{"GetRolesSeesATransactionOnlyFromInsideUntilTheCommit", func(k *kit) {
		var written []usher.Role
		k.must(k.transact(func(tx *kit) error {
			written = tx.getsWhatIsWritten()
			k.getsAsListed(nil, "base")
			return nil
		}))
		k.getsAsListed(written)
	}},
}
