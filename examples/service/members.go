package main

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/usher-authz/usher"
)

func (s *service) assignRole(w http.ResponseWriter, r *http.Request) error {
	err := s.engine.Admin().AssignRole(r.Context(), r.PathValue("user"), r.PathValue("role"), usher.InScope(r.PathValue("tenant")))
	if err != nil {
		return err
	}
	return s.acknowledge(w, r, http.StatusNoContent)
}

func (s *service) revokeRole(w http.ResponseWriter, r *http.Request) error {
	err := s.engine.Admin().RevokeRole(r.Context(), r.PathValue("user"), r.PathValue("role"), usher.InScope(r.PathValue("tenant")))
	if err != nil {
		return err
	}
	return s.acknowledge(w, r, http.StatusNoContent)
}

// acknowledge gives the client the revision, with which any instance will see its write.
func (s *service) acknowledge(w http.ResponseWriter, r *http.Request, done int) error {
	revision, err := s.engine.Revision(r.Context())
	if err != nil {
		return err
	}
	w.Header().Set(revisionHeader, fmt.Sprint(revision))
	w.WriteHeader(done)
	return nil
}

// permissionsChanged is for an identity provider that has written a user's assignments to the tables itself. A
// replayed call only clears that user from the caches again, so the signature needs no timestamp.
func (s *service) permissionsChanged(w http.ResponseWriter, r *http.Request) error {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return usher.ErrInvalid
	}
	mac := hmac.New(sha256.New, s.secret)
	mac.Write(body)
	if given, err := hex.DecodeString(r.Header.Get("Signature")); err != nil || !hmac.Equal(given, mac.Sum(nil)) {
		return status(http.StatusForbidden)
	}
	var message struct {
		User string `json:"user"`
	}
	if json.Unmarshal(body, &message) != nil {
		return usher.ErrInvalid
	}
	if err := s.engine.Broadcast(r.Context(), usher.Event{Kind: usher.EventSubject, SubjectID: message.User}); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
