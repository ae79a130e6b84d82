package roleeditor

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/usher-authz/usher"
)

// Draft is all that a customer may say of a role. It has no ID and no scope: the editor sets those.
type Draft struct {
	Name        string             `json:"name"`
	Inherits    []string           `json:"inherits"` // IDs of templates, or of the tenant's own roles
	Permissions []usher.Permission `json:"permissions"`
}

// maxDraft bounds the bytes of a role as JSON. Conditions cost time in each check, on servers that all tenants share.
const maxDraft = 16 << 10

// roleIn makes a role that is active only in the tenant, wherever it is assigned.
func (d Draft) roleIn(tenant string) (usher.Role, error) {
	if !isName(d.Name) {
		return usher.Role{}, refuse("a role's name is 1 to 64 of a-z, 0-9 and -")
	}
	if text, err := json.Marshal(d); err != nil {
		return usher.Role{}, fmt.Errorf("%w: %w", usher.ErrInvalid, err)
	} else if len(text) > maxDraft {
		return usher.Role{}, refuse("the role takes %d bytes, and the most is %d", len(text), maxDraft)
	}
	for _, p := range d.Permissions {
		if p.Scope != "" && p.Scope != tenant && !strings.HasPrefix(p.Scope, tenant+"/") {
			return usher.Role{}, refuse("the scope %q is outside this tenant", p.Scope)
		}
	}
	return usher.Role{ID: customPrefix(tenant) + d.Name, Name: d.Name, Scope: tenant, Inherits: d.Inherits, Permissions: d.Permissions}, nil
}
