package rig

import "testing"

func TestAProcessIsFoundWhateverItsName(t *testing.T) {
	if pid, group := parseStat("41 (a) b 7 8) S 1 40 40 0"); pid != 41 || group != 40 {
		t.Errorf("got process %d of group %d", pid, group)
	}
	if pid, group := parseStat(""); pid != 0 || group != 0 {
		t.Errorf("one that has ended is process %d of group %d", pid, group)
	}
}
