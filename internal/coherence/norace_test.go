//go:build !race

package coherence_test

const raceDetector = false
