package storetest

import "testing"

func TestWithNoStore(t *testing.T) { Suite{}.Run(t) }
