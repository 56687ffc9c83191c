package recent

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAMapKeepsWhatIsUsedAndStaysBounded(t *testing.T) {
	const size, used = 10, -1
	m := New[int, int](size)
	m.Set(used, 7)
	for i := 1; i <= 1000; i++ {
		m.Set(i, i)
		assert.Equal(t, 7, m.Get(used))
		assert.LessOrEqual(t, len(m.young)+len(m.old), 2*size)
	}
	assert.Zero(t, m.Get(1))
	assert.Equal(t, 1000-size+2, m.Get(1000-size+2))

	m.Set(used, 0)
	assert.Zero(t, m.Get(used))
}
