package store

import (
	"testing"

	"github.com/configshield/configshield/internal/testing/tiertest"
)

func TestTier(t *testing.T) { tiertest.Run(t, New().Connect()) }

func TestCoordinator(t *testing.T) { tiertest.RunCoordinator(t, New().Connect()) }
