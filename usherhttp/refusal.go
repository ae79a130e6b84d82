package usherhttp

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/blame"
)

// Refusal is why a request was not let through. All but its Status can reveal your rules or your store.
type Refusal struct {
	Status   int
	Request  usher.Request  // as far as it was read; of several readings of the path, the one refused
	Decision usher.Decision // for a 403
	Err      error          // for any other status
}

// WriteProblem answers with the refusal's status as RFC 9457 problem details, and tells nothing of its cause.
func WriteProblem(w http.ResponseWriter, _ *http.Request, refusal Refusal) {
	problem := struct {
		Type   string `json:"type"`
		Title  string `json:"title"`
		Status int    `json:"status"`
		Detail string `json:"detail,omitempty"`
	}{Type: "about:blank", Title: http.StatusText(refusal.Status), Status: refusal.Status}
	if f := (*failure)(nil); errors.As(refusal.Err, &f) {
		problem.Detail = f.detail
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("Cache-Control", "no-store") // the next request may come after a grant
	w.WriteHeader(refusal.Status)
	_ = json.NewEncoder(w).Encode(problem) // if the client is gone, there is nobody to tell
}

// failure is an error whose status is settled.
type failure struct {
	error
	status int
	detail string // that the client may see
	allow  string // for a 405
}

func (f *failure) Unwrap() error { return f.error }

func withStatus(status int, err error) error {
	if err == nil {
		return nil
	}
	return &failure{error: err, status: status}
}

func statusOf(err error) int {
	var f *failure
	switch {
	case err == nil:
		return http.StatusForbidden
	case errors.As(err, &f):
		return f.status
	}
	return blame.OfInput(err)
}
