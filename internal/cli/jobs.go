package cli

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/upkeep"
)

// scopeFlags adds the flags that choose keys. Arguments after --keys are more
// keys, so that both "--keys a,b" and "--keys a b" work.
func scopeFlags(cmd *cobra.Command, document *string, keys *[]string, rate *int) {
	cmd.Flags().StringVar(document, "document", "", "Take only this kind of document")
	cmd.Flags().StringSliceVar(keys, "keys", nil, "Take only these keys")
	rateFlag(cmd, rate)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 && !cmd.Flag("keys").Changed {
			return fmt.Errorf("unexpected argument %q; name keys with --keys and a kind with --document", args[0])
		}
		*keys = append(*keys, args...)
		return refuseEmpty("document", "keys")(cmd, args)
	}
}

func rateFlag(cmd *cobra.Command, rate *int) {
	cmd.Flags().IntVar(rate, "rate", 0, "Keys a second, in place of the shield's setting")
}

// failures is the error of a job that ran to its end.
func failures(counts upkeep.Counts, err error) error {
	if err == nil && counts.Failed > 0 {
		return fmt.Errorf("%s failed", count(counts.Failed, "key"))
	}
	return err
}

func (c *client) warm() *cobra.Command {
	var req upkeep.WarmRequest
	var log string
	var top int
	cmd := &cobra.Command{
		Use:   "warm [--keys <key>...] [--from-log <file>] [--invalidate-first]",
		Short: "Loads documents from the source into the tiers",
		Long: `Loads documents from the source into the tiers: those named, those in an access
log, or else all that the source lists or the tiers know. A key that fails keeps
its document, and makes the command exit with 1.`,
		PreRunE: refuseEmpty("from-log"),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if log != "" {
				logged, err := keysFromLog(cmd, log, top)
				if err != nil {
					return err
				}
				named := req.Keys
				req.Keys = append(named, slices.DeleteFunc(logged, func(key string) bool { return slices.Contains(named, key) })...)
			}
			return failures(c.follow(cmd, post("warm", req), "Warming", summarizeWarm))
		},
	}
	scopeFlags(cmd, &req.Document, &req.Keys, &req.Rate)
	cmd.Flags().StringVar(&log, "from-log", "", "Take the tokens and keys in this Caddy access log, or - for standard input")
	cmd.Flags().IntVar(&top, "top", upkeep.DefaultLogKeys, "With --from-log, how many of the most requested to take")
	cmd.Flags().BoolVar(&req.InvalidateFirst, "invalidate-first", false, "Trust no cached copy, not even a recent publish")
	return cmd
}

func keysFromLog(cmd *cobra.Command, file string, top int) ([]string, error) {
	if top < 1 {
		return nil, errors.New("--top must be 1 or more")
	}
	in, err := openInput(cmd, file)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	if file == "-" {
		file = "standard input"
	}
	keys, err := upkeep.KeysFromLog(in, top)
	if len(keys) == 0 {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	if err != nil {
		cmd.PrintErrf("Warning: %s: %v. Taking the %s found before that.\n", file, err, count(len(keys), "token"))
	}
	return keys, nil
}

func summarizeWarm(out *printer, p upkeep.Progress) {
	out.linef("Warmed %s of %s in %s: %s changed, %s missing, %s failed.",
		number(p.Warmed), count(p.Done, "key"), span(p.Seconds), number(p.Changed), number(p.Missing), number(p.Failed))
	noteSkipped(out, p)
}

func noteSkipped(out *printer, p upkeep.Progress) {
	if p.Skipped > 0 {
		out.linef("Skipped %s for which this node has no way to ask the source.", count(p.Skipped, "key"))
	}
}

func (c *client) verify() *cobra.Command {
	var req upkeep.VerifyRequest
	var grace time.Duration
	cmd := &cobra.Command{
		Use:   "verify [--grace 5m] [--fix]",
		Short: "Compares every tier with the source",
		Long: `Compares this node's memory and every tier with the source, and prints what
differs where. It exits with 1 if something is left differing or could not be
checked.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flag("grace").Changed {
				req.Grace = new(upkeep.Duration(grace))
			}
			counts, err := c.follow(cmd, post("verify", req), "Verifying", func(out *printer, p upkeep.Progress) {
				out.linef("Verified %s in %s: %s differing, %s fixed, %s within the grace period, %s not cached, %s failed.", count(p.Done, "key"),
					span(p.Seconds), number(p.Differing), number(p.Fixed), number(p.InGrace), number(p.Uncached), number(p.Failed))
				noteSkipped(out, p)
			})
			if left := counts.Differing - counts.Fixed; err == nil && left > 0 && !req.Fix {
				return fmt.Errorf("the cache differs from the source for %s; --fix repairs it", count(left, "key"))
			} else if err == nil && left > 0 {
				return fmt.Errorf("%s could not be repaired", count(left, "key"))
			}
			return failures(counts, err)
		},
	}
	scopeFlags(cmd, &req.Document, &req.Keys, &req.Rate)
	cmd.Flags().DurationVar(&grace, "grace", 0, "Overlook documents that changed this recently (default: the shield's setting, 5m)")
	cmd.Flags().BoolVar(&req.Fix, "fix", false, "Repair what differs")
	cmd.Flags().Float64Var(&req.Sample, "sample", 0, "Take this share of the keys, such as 0.1, at random")
	return cmd
}

func (c *client) cleanup() *cobra.Command {
	var req upkeep.CleanupRequest
	cmd := &cobra.Command{
		Use:   "cleanup [--dry-run]",
		Short: "Removes the copies of old cache versions, and expired objects",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return failures(c.follow(cmd, post("cleanup", req), "Cleaning up", func(out *printer, p upkeep.Progress) {
				verb := "Removed"
				if req.DryRun {
					verb = "Dry run: would remove"
				}
				out.linef("%s %s of %s in %s; %s failed.", verb, number(p.Removed), count(p.Done, "key"), span(p.Seconds), number(p.Failed))
			}))
		},
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "Only list what would be removed")
	rateFlag(cmd, &req.Rate)
	return cmd
}

func (c *client) evict() *cobra.Command {
	return &cobra.Command{
		Use:   "evict [<document> [<key>]]",
		Short: "Drops documents from this node's memory only",
		Args:  cobra.MaximumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if slices.Contains(args, "") {
				return errors.New("an argument is empty")
			}
			args = append(args, "", "")
			return show(cmd, c, post("evict", hypercache.Change{Document: args[0], Key: args[1]}), func(out *printer, e wire.Evicted) {
				out.linef("Evicted %s from this node's memory.", count(e.Evicted, "document"))
			})
		},
	}
}
