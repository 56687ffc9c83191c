// Package wire knows Mistral's routes, request bodies and responses. It knows nothing of limits.
//
// [Inspect] takes one look at a request, and gives a [Request]: its route, its model and what bears on
// its cost. [Watch] wraps the body of a response once. It says whether the attempt is a [Failure] and, when
// the body ends, gives one [Result]. Every layer may call both, and all but the first get the first's work.
// Neither changes a byte.
//
// Bodies may be of any size, so two scanners of the package's own work in fixed memory. One measures a
// request's text. The other cuts an answer or an event down to an outline, which gjson then reads.
package wire
