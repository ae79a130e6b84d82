package main

import (
	"net/http"

	"github.com/usher-authz/usher"
)

// teamFor returns the group of a team that the caller may manage. A new member gains all that was ever shared with the
// team, so that is for the tenant's admins alone, who hold all of it already.
func (d *drive) teamFor(r *http.Request, c caller) (string, error) {
	tenant, name := r.PathValue("tenant"), r.PathValue("team")
	if !isName(tenant) || !isName(name) {
		return "", usher.ErrInvalid
	}
	return team(tenant, name), d.check(r.Context(), c.request("manage", tenant, usher.Resource{Type: "team", ID: name}))
}

// addMember adds a person, or another team of the same tenant. A team exists once it has a member or a share.
func (d *drive) addMember(r *http.Request, c caller) (any, error) {
	group, err := d.teamFor(r, c)
	if err != nil {
		return nil, err
	}
	member := r.FormValue("member")
	if !isName(member) && !isTeamOf(tenantOf(group), member) {
		return nil, usher.ErrInvalid
	}
	return nil, d.engine.Admin().AddMember(r.Context(), group, member)
}

func (d *drive) removeMember(r *http.Request, c caller) (any, error) {
	group, err := d.teamFor(r, c)
	if err != nil {
		return nil, err
	}
	return nil, d.engine.Admin().RemoveMember(r.Context(), group, r.FormValue("member"))
}

func (d *drive) listMembers(r *http.Request, c caller) (any, error) {
	group, err := d.teamFor(r, c)
	if err != nil {
		return nil, err
	}
	members := []string{}
	for member, err := range d.engine.Admin().Members(r.Context(), group, "") {
		if err != nil {
			return nil, err
		}
		members = append(members, member)
	}
	return members, nil
}

// removeTeam takes the team's members and shares with it, so a later team of that name starts with nothing.
func (d *drive) removeTeam(r *http.Request, c caller) (any, error) {
	group, err := d.teamFor(r, c)
	if err != nil {
		return nil, err
	}
	return nil, d.engine.Admin().DeleteSubject(r.Context(), group)
}
