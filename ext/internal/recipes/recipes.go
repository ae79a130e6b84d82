// Package recipes holds the code that docs/recipes.md shows, and tests it with the rules on that page.
package recipes

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
	"github.com/usher-authz/usher/usherhttp"
)

func fromJWT(key ed25519.PublicKey, issuer, audience string) usherhttp.Value {
	parser := jwt.NewParser(jwt.WithValidMethods([]string{"EdDSA"}),
		jwt.WithIssuer(issuer), jwt.WithAudience(audience), jwt.WithExpirationRequired())
	return func(r *http.Request) (string, error) {
		var claims jwt.RegisteredClaims
		text, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		_, err := parser.ParseWithClaims(text, &claims, func(*jwt.Token) (any, error) { return key, nil })
		if err != nil || strings.HasPrefix(claims.Subject, "group:") {
			return "", usher.ErrInvalid // the guard answers 401
		}
		return claims.Subject, nil
	}
}

func readableFields(ctx context.Context, engine *usher.Engine, request usher.Request, fields ...string) ([]string, error) {
	var readable []string
	for _, field := range fields {
		request.Action = "read:" + field
		if decision, err := engine.Check(ctx, request); err != nil {
			return nil, err
		} else if decision.Allowed {
			readable = append(readable, field)
		}
	}
	return readable, nil
}

func checkOnBehalf(ctx context.Context, engine *usher.Engine, actor string, request usher.Request) (usher.Decision, error) {
	decision, err := engine.Check(ctx, usher.Request{
		Subject: actor, Action: "impersonate", Resource: usher.Resource{Type: "user", ID: request.Subject}, Scope: request.Scope})
	if !decision.Allowed {
		return decision, err
	}
	environment := usher.Attributes{}
	maps.Copy(environment, request.Environment)
	environment["actor"] = actor
	request.Environment = environment
	return engine.Check(ctx, request)
}

type allowedRows struct {
	filter  usher.Filter
	columns sqlfilter.Columns
}

func (a allowedRows) Build(builder clause.Builder) {
	statement := builder.(*gorm.Statement)
	where, args, err := sqlfilter.Where(a.filter, sqlfilter.Dialect(statement.Name()), a.columns,
		sqlfilter.WithFirstPlaceholder(len(statement.Vars)+1))
	_ = statement.AddError(err)
	statement.SQL.WriteString(where)
	statement.Vars = append(statement.Vars, args...)
}

func postsToUpdate(ctx context.Context, engine *usher.Engine, db *gorm.DB, user string) (ids []int, err error) {
	filter, err := engine.Filter(ctx, usher.Request{Subject: user, Action: "update", Resource: usher.Resource{Type: "post"}})
	if err != nil {
		return nil, err
	}
	allowed := allowedRows{filter, sqlfilter.Columns{"resource.attributes.owner": sqlfilter.Text("posts.owner")}}
	err = db.WithContext(ctx).Table("posts").Where("state = ?", "draft").Where(allowed).Order("id").Limit(50).Pluck("id", &ids).Error
	return ids, err
}

func purgeDaily(ctx context.Context, engine *usher.Engine) {
	for daily := time.Tick(24 * time.Hour); ctx.Err() == nil; {
		if _, err := engine.Admin().PurgeEnded(ctx); err != nil {
			slog.Warn("could not purge ended grants", "error", err)
		}
		select {
		case <-daily:
		case <-ctx.Done():
		}
	}
}
