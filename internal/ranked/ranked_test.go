package ranked

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAHeapAgreesWithASortedList(t *testing.T) {
	var (
		heap   Heap[int, int]
		slots  [40]Slot[int, int]
		sorted []int // things, by rank and then by when they were set
		random = rand.New(rand.NewPCG(1, 1))
	)
	for range 5000 {
		thing, rank := random.IntN(len(slots)), random.IntN(8)
		sorted = slices.DeleteFunc(sorted, func(other int) bool { return other == thing })
		if random.IntN(3) == 0 {
			heap.Remove(&slots[thing])
		} else {
			heap.Set(&slots[thing], thing, rank)
			sorted = append(sorted, thing)
			slices.SortStableFunc(sorted, func(a, b int) int { return slots[a].Rank - slots[b].Rank })
		}

		require.Equal(t, len(sorted), heap.Len())
		require.Equal(t, slices.Contains(sorted, thing), slots[thing].InHeap())
		if len(sorted) == 0 {
			require.Nil(t, heap.First())
			continue
		}
		require.Equal(t, sorted[0], heap.First().Thing)
		reached := []*Slot[int, int]{heap.First()}
		for i := 0; i < len(reached); i++ {
			for _, child := range heap.Children(reached[i]) {
				require.True(t, reached[i].Before(child))
				reached = append(reached, child)
			}
		}
		require.Len(t, reached, len(sorted))
	}
}
