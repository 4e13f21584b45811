package production

import (
	"encoding/json"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// These types hold what the test needs. scripts/check-manifests has the real ones.
type (
	podSpec struct {
		GraceSeconds int `yaml:"terminationGracePeriodSeconds"`
		Containers   []container
	}
	container struct {
		Command []string
		Env     []struct{ Name, Value string }
		Ports   []struct {
			Name   string
			Number string `yaml:"containerPort"`
		}
		Mounts []struct {
			Path string `yaml:"mountPath"`
		} `yaml:"volumeMounts"`
		Startup   probe `yaml:"startupProbe"`
		Liveness  probe `yaml:"livenessProbe"`
		Readiness probe `yaml:"readinessProbe"`
	}
	probe struct {
		Get      struct{ Path, Port string } `yaml:"httpGet"`
		Seconds  int                         `yaml:"periodSeconds"`
		Failures int                         `yaml:"failureThreshold"`
	}
)

func deployedPod(t *testing.T) podSpec {
	var set struct {
		Spec struct{ Template struct{ Spec podSpec } }
	}
	if err := yaml.Unmarshal([]byte(read(t, example(t, "deploy/kubernetes.yaml"))), &set); err != nil {
		t.Fatal(err)
	}
	return set.Spec.Template.Spec
}

func TestKubernetesPodPassesItsProbesInAnOutageAndDrains(t *testing.T) {
	t.Parallel()
	pod, n := deployedPod(t), testcaddy.New(t, testcaddy.Config{})
	c, root := pod.Containers[0], t.TempDir()
	redis, origin := testenv.StartRedis(t), testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", body(1))

	// Each volume is a folder under root, and each of the pod's ports a free one.
	inPod := func(text string) string {
		if path.IsAbs(text) {
			return filepath.Join(root, text)
		}
		return text
	}
	for _, mount := range c.Mounts {
		if err := os.MkdirAll(inPod(mount.Path), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	caddyfile := strings.Replace(read(t, example(t, "deploy/Caddyfile")), "\n{\n", "\n{\n\tdefault_bind 127.0.0.1\n", 1)
	urls := map[string]string{}
	for _, port := range c.Ports {
		free := strconv.Itoa(testenv.Port(t))
		caddyfile = strings.Replace(caddyfile, ":"+port.Number+"}", ":"+free+"}", 1)
		if !strings.Contains(caddyfile, free) {
			t.Fatalf("the Caddyfile does not listen on %s", port.Number)
		}
		urls[port.Name] = "http://127.0.0.1:" + free
	}
	n.URL = urls["http"]
	n.Env = []string{"SOURCE_URL=" + origin.URL, "REDIS_URL=" + redis.URL, "SHIELD_TOKEN=a-s3cret-of-some-length"}
	for _, variable := range c.Env {
		n.Env = append(n.Env, variable.Name+"="+inPod(variable.Value))
	}
	args := slices.Clone(c.Command[1:])
	args[len(args)-1] = inPod(args[len(args)-1])
	write(t, args[len(args)-1], caddyfile)

	ask := func(p probe) int { return n.Do(http.MethodGet, urls[p.Get.Port]+p.Get.Path, "").Status }
	start := func() {
		n.StartCommand(n.Command(args...))
		for _, p := range []probe{c.Startup, c.Liveness, c.Readiness} {
			n.Await(p.Get.Path+" to pass", func() bool { return ask(p) == http.StatusOK })
		}
		n.AwaitConfig("phc_a", body(1))
	}
	start()
	n.Await("a copy on the volume", func() bool { return etagIn(t, n, "disk", "phc_a") != "" })
	if _, err := os.Stat(n.StateDir()); err == nil {
		t.Error("the node keeps its state outside the pod's volumes")
	}

	n.Kill()
	redis.Kill()
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	start()
	defer n.Kill()

	var timing struct {
		Delay time.Duration `json:"shutdown_delay"`
		Grace time.Duration `json:"grace_period"`
	}
	if err := json.Unmarshal([]byte(n.Do(http.MethodGet, "http://"+n.Admin+"/config/apps/http", "").Body), &timing); err != nil {
		t.Fatal(err)
	}
	if noticed := time.Duration(c.Readiness.Seconds*c.Readiness.Failures) * time.Second; timing.Delay <= noticed {
		t.Errorf("the node stops after %s, and its probe takes %s to fail", timing.Delay, noticed)
	}
	if killed := time.Duration(pod.GraceSeconds) * time.Second; timing.Grace == 0 || timing.Delay+timing.Grace >= killed {
		t.Errorf("the pod is killed after %s, with %+v", killed, timing)
	}

	process, err := os.FindProcess(n.Pid())
	if err != nil {
		t.Fatal(err)
	}
	if err := process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	n.Await("readiness to fail", func() bool { return ask(c.Readiness) == http.StatusServiceUnavailable })
	if live, r := ask(c.Liveness), n.Config("phc_a"); live != http.StatusOK || r.Body != body(1) {
		t.Errorf("while it drains, liveness is %d and a read is %s", live, r)
	}
}
