package main

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

// createDocument makes the document and its owner in one commit.
func (s *service) createDocument(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		ID    string `json:"id"`
		Draft bool   `json:"draft"`
	}
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields() // a misspelt "draft" would publish it
	if decoder.Decode(&body) != nil || !validName.MatchString(body.ID) {
		return usher.ErrInvalid
	}
	request, _ := usherhttp.RequestFrom(r.Context())
	tenant, author := r.PathValue("tenant"), request.Subject
	return s.transact(w, r, http.StatusCreated, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		err := changeOne(ctx, tx, `INSERT INTO example_documents VALUES ($1, $2, $3, $4, false) ON CONFLICT DO NOTHING`, tenant, body.ID, author, body.Draft)
		if err != nil {
			return err
		}
		return admin.AssignRole(ctx, author, "owner", usher.InScope(documentScope(tenant, body.ID)))
	})
}

func (s *service) publishDocument(w http.ResponseWriter, r *http.Request) error {
	request, _ := usherhttp.RequestFrom(r.Context())
	return s.transact(w, r, http.StatusNoContent, func(ctx context.Context, tx *sql.Tx, _ *usher.Admin) error {
		return changeOne(ctx, tx, `UPDATE example_documents SET draft = false WHERE tenant = $1 AND id = $2 AND owner = $3`,
			r.PathValue("tenant"), request.Resource.ID, request.Resource.Attributes["owner"])
	})
}

// deleteDocument deletes the row only if it is still as it was checked. The owner's role goes with it, or it would
// hold for the next document of that name.
func (s *service) deleteDocument(w http.ResponseWriter, r *http.Request) error {
	request, _ := usherhttp.RequestFrom(r.Context())
	checked := request.Resource.Attributes
	if checked == nil {
		return usher.ErrNotFound
	}
	return s.transact(w, r, http.StatusNoContent, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		err := changeOne(ctx, tx, `DELETE FROM example_documents WHERE tenant = $1 AND id = $2 AND owner = $3 AND draft = $4 AND hold = $5`,
			r.PathValue("tenant"), request.Resource.ID, checked["owner"], checked["draft"], checked["hold"])
		if err != nil {
			return err
		}
		// A revoke that finds nothing is a failed write, which would fail the whole.
		owner, err := admin.Subject(ctx, checked["owner"].(string))
		if err != nil || !slices.Contains(owner.Assignments, usher.Assignment{Role: "owner", Scope: request.Scope}) {
			return err
		}
		return admin.RevokeRole(ctx, owner.ID, "owner", usher.InScope(request.Scope))
	})
}

// transact commits what change writes through tx and through admin as one, and then answers with the status.
func (s *service) transact(w http.ResponseWriter, r *http.Request, done int, change func(context.Context, *sql.Tx, *usher.Admin) error) error {
	err := s.engine.Admin().Join(r.Context(), func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails after a commit; otherwise there is a better error
		if err := change(ctx, tx, in(s.db.store.Tx(tx))); err != nil {
			return err
		}
		return tx.Commit()
	})
	if err != nil {
		return err
	}
	return s.acknowledge(w, r, done)
}

func changeOne(ctx context.Context, tx *sql.Tx, statement string, args ...any) error {
	result, err := tx.ExecContext(ctx, statement, args...)
	if err != nil {
		return err
	}
	if n, err := result.RowsAffected(); err != nil || n == 0 {
		return cmp.Or[error](err, status(http.StatusConflict))
	}
	return nil
}
