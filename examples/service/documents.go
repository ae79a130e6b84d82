package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"net/http"
	"regexp"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
	"github.com/usher-authz/usher/usherhttp"
)

// columns and documentResource must give the rules the same view of a document.
var columns = sqlfilter.Columns{
	"resource.id":               sqlfilter.Text("id"),
	"resource.attributes.owner": sqlfilter.Text("owner"),
	"resource.attributes.draft": sqlfilter.Bool("draft"),
	"resource.attributes.hold":  sqlfilter.Bool("hold"),
}

// documentResource gives a document that does not exist no attributes, and leaves the 404 to the handler. So only
// those who may see any document learn which are not there.
func (s *service) documentResource(r *http.Request) (usher.Resource, error) {
	resource := usher.Resource{Type: "document", ID: r.PathValue("id")}
	if !validName.MatchString(resource.ID) {
		return resource, usher.ErrInvalid
	}
	var owner string
	var draft, hold bool
	err := s.db.QueryRowContext(r.Context(), `SELECT owner, draft, hold FROM example_documents WHERE tenant = $1 AND id = $2`,
		r.PathValue("tenant"), resource.ID).Scan(&owner, &draft, &hold)
	if errors.Is(err, sql.ErrNoRows) {
		return resource, nil
	}
	resource.Attributes = usher.Attributes{"owner": owner, "draft": draft, "hold": hold}
	return resource, err
}

var validName = regexp.MustCompile(`^[a-z0-9-]{1,64}$`)

func (s *service) readDocument(w http.ResponseWriter, r *http.Request) error {
	request, _ := usherhttp.RequestFrom(r.Context())
	if request.Resource.Attributes == nil {
		return usher.ErrNotFound
	}
	return reply(w, request.Resource)
}

// listDocuments has the database pick the documents that readDocument would let the caller see, 100 at a time.
func (s *service) listDocuments(w http.ResponseWriter, r *http.Request) error {
	request, _ := usherhttp.RequestFrom(r.Context())
	request.Action = "read"
	after := r.URL.Query().Get("after")
	if after != "" && !validName.MatchString(after) {
		return usher.ErrInvalid
	}
	filter, err := s.engine.Filter(r.Context(), request)
	if err != nil {
		return err
	}
	where, args, err := sqlfilter.Where(filter, s.db.dialect, columns, sqlfilter.WithFirstPlaceholder(3))
	if err != nil {
		return err
	}
	rows, err := s.db.QueryContext(r.Context(), `SELECT id FROM example_documents WHERE tenant = $1 AND id > $2 AND `+where+` ORDER BY id LIMIT 100`,
		append([]any{request.Scope, after}, args...)...)
	if err != nil {
		return err
	}
	defer rows.Close()
	ids := []string{}
	for rows.Next() {
		var id string
		if err := rows.Scan(&id); err != nil {
			return err
		}
		ids = append(ids, id)
	}
	if err := rows.Err(); err != nil {
		return err
	}
	return reply(w, ids)
}

func reply[T any](w http.ResponseWriter, body T) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // it fails only if the client is gone
	return nil
}
