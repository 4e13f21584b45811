// Package production tests the built binary as it is deployed and watched: on
// Redis Cluster and Sentinel, with metrics and traces, and from the examples.
package production
