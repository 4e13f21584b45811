// Command version prints the release that a build of this checkout reports:
//
//	go run -buildvcs=true ./scripts/version
package main

import (
	"fmt"

	"github.com/configshield/configshield/internal/release"
)

func main() { fmt.Println(release.Version()) }
