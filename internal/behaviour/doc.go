// Package behaviour holds the tests that use mistralrate as a program would,
// through its public API. Most run on the virtual clock of testing/synctest.
package behaviour
