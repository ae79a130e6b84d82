// Package observing tests OpenTelemetry, Prometheus and the audit log on one engine. No other module requires them all.
package observing
