// Package joins tests Admin.Join on real databases, with the libraries that services run their transactions with.
package joins
