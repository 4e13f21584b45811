package clock

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestFleetTimeFollowsRedisButNotALateAnswer(t *testing.T) {
	for _, skew := range []time.Duration{time.Hour, -time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			c := New()
			c.Follow(time.Now().Add(skew), time.Now())
			asked := time.Now()
			time.Sleep(5 * time.Second)
			c.Follow(asked.Add(skew), asked)
			if got := time.Until(time.UnixMicro(c.Now())); got != skew {
				t.Errorf("the fleet time is %v ahead, want %v", got, skew)
			}
		})
	}
}
