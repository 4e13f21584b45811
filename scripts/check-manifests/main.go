// Command check-manifests checks Kubernetes manifests without a cluster. Each must
// decode strictly into its API type, and its pods must meet the "restricted" Pod
// Security Standard. It is a module of its own, to keep Kubernetes out of go.mod.
//
//	kubectl kustomize examples/deploy | go -C scripts/check-manifests run .
//	go -C scripts/check-manifests run . <examples/deploy/kubernetes.yaml
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/pod-security-admission/api"
	"k8s.io/pod-security-admission/policy"
)

func main() {
	if err := check(os.Stdin); err != nil {
		fmt.Fprintln(os.Stderr, "check-manifests:", err)
		os.Exit(1)
	}
}

func check(input io.Reader) error {
	scheme := runtime.NewScheme()
	if err := errors.Join(appsv1.AddToScheme(scheme), corev1.AddToScheme(scheme), policyv1.AddToScheme(scheme)); err != nil {
		return err
	}
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	documents := yaml.NewYAMLReader(bufio.NewReader(input))
	sawPods := false
	for n := 1; ; n++ {
		text, err := documents.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		object, kind, err := decoder.Decode(text, nil, nil)
		if err != nil {
			return fmt.Errorf("document %d: %w", n, err)
		}
		if set, ok := object.(*appsv1.StatefulSet); ok {
			sawPods = true
			if err := checkRestricted(set.Spec.Template); err != nil {
				return fmt.Errorf("document %d: %w", n, err)
			}
		}
		fmt.Println("ok ", kind.Kind)
	}
	if !sawPods {
		return errors.New("the input has no StatefulSet")
	}
	return nil
}

func checkRestricted(pod corev1.PodTemplateSpec) error {
	evaluator, err := policy.NewEvaluator(policy.DefaultChecks(), nil)
	if err != nil {
		return err
	}
	restricted := api.LevelVersion{Level: api.LevelRestricted, Version: api.LatestVersion()}
	if result := policy.AggregateCheckResults(evaluator.EvaluatePod(restricted, &pod.ObjectMeta, &pod.Spec)); !result.Allowed {
		return errors.New(result.ForbiddenDetail())
	}
	return nil
}
