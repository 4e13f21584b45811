# README.md says how to apply this.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes.yaml]

# The ConfigMap is named for its content, so a change rolls through the pods.
configMapGenerator:
  - name: configshield
    files: [Caddyfile]

images:
  # Build it from the Dockerfile, and name it here.
  - name: configshield
    newName: registry.example.com/configshield
    newTag: v1.0.0
