package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

func (a *app) explain() *cobra.Command {
	var r usher.Request
	return a.asking(&cobra.Command{
		Use:     "explain SUBJECT ACTION TYPE[/ID]",
		Short:   "Decide a request and show every step",
		Long:    "Explain shows each policy, rule and condition that was tried for a request. It exits as check does.",
		Example: "  usher explain -f policies ana update post/42 --attr hold=true",
	}, &r, []*string{&r.Subject, &r.Action}, func(ctx context.Context, engine *usher.Engine) error {
		x, err := engine.Explain(ctx, r)
		if err != nil {
			return err
		}
		inactive, err := inactiveFor(ctx, engine.Admin(), r.Subject, x)
		if err != nil {
			return err
		}
		return answer(x.Decision.Allowed, a.report(x, func() {
			first, rest, _ := strings.Cut(x.String(), "\n")
			a.line("%s\n%s", a.verdict(x.Decision, first), rest)
			for _, text := range inactive {
				a.line("assigned, but not active: %s", printable.Escape(text))
			}
		}))
	})
}

// maxInactive is how many are shown for one group, with which thousands of other resources may be shared.
const maxInactive = 10

// inactiveFor describes the assignments of the subject and its groups whose roles are not active, most often for want
// of a scope.
func inactiveFor(ctx context.Context, admin *usher.Admin, subjectID string, x usher.Explanation) (texts []string, err error) {
	groups := slices.DeleteFunc(slices.Clone(x.Groups), func(id string) bool { return id == subjectID }) // in a cycle
	for _, id := range append([]string{subjectID}, groups...) {
		holder, err := admin.Subject(ctx, id)
		if err != nil && !errors.Is(err, usher.ErrInvalid) { // an ID that could not be stored has no roles
			return nil, err
		}
		inactive := slices.DeleteFunc(holder.Assignments, func(a usher.Assignment) bool {
			_, active := slices.BinarySearch(x.Roles, a.Role)
			return active
		})
		for i, a := range inactive {
			var shown any = a
			if id != subjectID {
				if i == maxInactive {
					texts = append(texts, fmt.Sprintf("%d more of %q", len(inactive)-i, id))
					break
				}
				shown = usher.Holding{Subject: id, Role: a.Role, Scope: a.Scope, Until: a.Until}
			}
			text, _ := json.Marshal(shown)
			texts = append(texts, string(text))
		}
	}
	return texts, nil
}
