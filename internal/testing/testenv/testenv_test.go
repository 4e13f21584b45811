package testenv

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

func TestAnIdlePortIsNotGivenOutTwice(t *testing.T) {
	// Unclaimed, 200 random ports would collide 99 times in 100.
	seen := make(map[int]bool)
	for range 200 {
		port := Port(t)
		if seen[port] {
			t.Fatalf("port %d was given out twice", port)
		}
		seen[port] = true
	}
}

func TestRedisFreezesAndRestartsEmpty(t *testing.T) {
	r := StartRedis(t)
	if err := r.Client.Set(t.Context(), "k", "v", 0).Err(); err != nil {
		t.Fatal(err)
	}
	r.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if r.Client.Ping(ctx).Err() == nil {
		t.Error("a frozen server answered")
	}
	r.Thaw()
	if got, err := r.Client.Get(t.Context(), "k").Result(); got != "v" {
		t.Errorf("after a thaw: %q, %v", got, err)
	}
	r.Stop()
	r.Start()
	if n, err := r.Client.DBSize(t.Context()).Result(); n != 0 || err != nil {
		t.Errorf("after a restart: %d keys, %v", n, err)
	}
}

func TestS3KeepsItsObjectsAcrossARestart(t *testing.T) {
	s := StartS3(t)
	client, err := minio.New(s.Addr, &minio.Options{
		Creds: credentials.NewStaticV4(s.AccessKey, s.SecretKey, ""), Region: s.Region,
	})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := client.PutObject(t.Context(), s.Bucket, "a/b", strings.NewReader("v"), 1, minio.PutObjectOptions{}); err != nil {
		t.Fatal(err)
	}
	s.Stop()
	s.Start()
	if _, err := client.StatObject(t.Context(), s.Bucket, "a/b", minio.StatObjectOptions{}); err != nil {
		t.Error(err)
	}
}

func TestPostgresStopsAndStarts(t *testing.T) {
	p := StartPostgres(t)
	p.Stop()
	if accepts(p.Addr) {
		t.Error("a stopped server accepts connections")
	}
	p.Start()
}
