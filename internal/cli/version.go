package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/wire"
)

func (c *client) version() *cobra.Command {
	cmd := simple(c, "version [bump|rollout|complete|rollback]", "Shows or changes the cache version", get("version"), describeVersions)
	cmd.AddCommand(c.bump(), c.rollout(),
		simple(c, "complete", "Rolls the open bump out fully, and gives up the way back", post("version/complete", struct{}{}), describeVersions),
		simple(c, "rollback", "Undoes the open bump", post("version/rollback", struct{}{}), describeVersions))
	return cmd
}

func (c *client) step(cmd *cobra.Command, call call, warm bool) error {
	if warm {
		return failures(c.follow(cmd, call, "Warming", summarizeWarm))
	}
	return show(cmd, c, call, describeVersions)
}

func rolloutFlags(cmd *cobra.Command, req *wire.Rollout, percent int) {
	req.Percent = cmd.Flags().Int("percent", percent, "Share of the keys to move to the new version")
	cmd.Flags().BoolVar(&req.Warm, "warm", false, "Load the new version now, ahead of its readers")
}

func (c *client) bump() *cobra.Command {
	var req wire.Bump
	cmd := &cobra.Command{
		Use:   "bump [--document <name>] [--team <token>] [--percent <n>] [--warm]",
		Short: "Invalidates the shield, one kind of document or some teams",
		Long: `Invalidates the shield, one kind of document or some teams on every node, and
purges the CDN. Each document is served until it has been fetched again.`,
		Args:    cobra.NoArgs,
		PreRunE: refuseEmpty("document", "team"),
		RunE:    func(cmd *cobra.Command, _ []string) error { return c.step(cmd, post("version/bump", req), req.Warm) },
	}
	cmd.Flags().StringVar(&req.Document, "document", "", "Bump only this kind of document")
	cmd.Flags().StringSliceVar(&req.Teams, "team", nil, "Bump only these teams, by token or id")
	rolloutFlags(cmd, &req.Rollout, 100)
	return cmd
}

func (c *client) rollout() *cobra.Command {
	var req wire.Rollout
	cmd := &cobra.Command{
		Use:   "rollout <percent> [--warm]",
		Short: "Widens the open bump to more of its keys",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if (len(args) == 1) == cmd.Flag("percent").Changed {
				return errors.New("give one percentage, as in: rollout 50")
			}
			if len(args) == 1 {
				if *req.Percent, err = strconv.Atoi(strings.TrimSuffix(args[0], "%")); err != nil {
					return fmt.Errorf("%q is not a whole percentage", args[0])
				}
			}
			return c.step(cmd, post("version/rollout", req), req.Warm)
		},
	}
	rolloutFlags(cmd, &req, 0)
	return cmd
}

func describeVersions(out *printer, v hypercache.Versions) {
	out.linef("%s", versionSentence(v))
	if n := len(v.RolledBack); n > 0 && v.RolledBack[n-1] == v.Latest {
		out.linef("Version %d was rolled back.", v.Latest)
	}
}

func versionSentence(v hypercache.Versions) string {
	if v.Open == nil {
		settled := uint64(1)
		if n := len(v.Completed); n > 0 {
			settled = v.Completed[n-1].Version
		}
		return fmt.Sprintf("Version %d; no bump is open.", settled)
	}
	scope := cmp.Or(v.Open.Document, "all documents")
	if len(v.Open.Keys) > 0 {
		scope += " of " + strings.Join(v.Open.Keys, ", ")
	}
	return fmt.Sprintf("Version %d is rolled out to %d%% of %s, and can be completed or rolled back.", v.Open.Version, v.Open.Percent, scope)
}
