package matcher

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func shape(e *Expr) string {
	text := []string{"or", "and", "not", "eq", e.Function}[e.Op] + "("
	for _, part := range e.Parts {
		text += shape(part)
	}
	for _, o := range e.Operands {
		text += fmt.Sprintf("<%s%s>", []string{"", "r ", "p "}[o.Source], o.Text)
	}
	return text + ")"
}

func TestAMatcherIsReadAsAnExpression(t *testing.T) {
	for text, want := range map[string]string{
		`r_a==p_a||r_b==p_b&&f(r_c,'x y')`:     "or(eq(<r a><p a>)and(eq(<r b><p b>)f(<r c><x y>)))",
		`(( r_a == p_a ) || g(r_a)) && !f("")`: "and(or(eq(<r a><p a>)g(<r a>))not(f(<>)))",
		`r_a in ("&&", p_a) && p_b != "\\d"`:   `and(or(eq(<r a><&&>)eq(<r a><p a>))not(eq(<p b><\d>)))`,
	} {
		e, err := Parse(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, shape(e))
	}
}

func TestAnErrorNamesThePartAsItWasWritten(t *testing.T) {
	for text, want := range map[string]string{
		`r_a == p_a && r_sub.Age > 18 && r_b == p_b`: "at `r.sub.Age > 18`: r.sub.Age reads a Go value",
		`r_a >= p_a || r_b == p_b`:                   "at `r.a >= p.a`: >= cannot be translated",
		`f(g(r_a), p_a)`:                             "g cannot be translated",
		`!r_a == p_a`:                                "put brackets",
		`r_a == "2030-01-01"`:                        "not read \"2030-01-01\" as plain text",
		`r_a == "it's"`:                              "as plain text",
		`r_a == "é"`:                                 "as plain text",
		`(r_a == p_a`:                                "ends too early",
		`r_a == p_a &&`:                              "ends too early",
		`r_a == p_a)`:                                ") cannot be translated",
		``:                                           "ends too early",
	} {
		_, err := Parse(text)
		assert.ErrorContains(t, err, want, text)
	}
}
