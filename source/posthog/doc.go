// Package posthog reads remote config, teams and flag definitions from a
// PostHog instance: from its own Redis and S3 where it is given them, and
// otherwise through the routes that its SDKs use.
//
// It writes nothing, keeps no document and holds no key. It knows nothing of
// who is asking or of what they may see.
package posthog
