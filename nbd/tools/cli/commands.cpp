#include "nbd/tools/cli/commands.h"

namespace varve {
namespace {

using Type = Parameter::Type;

constexpr Parameter argument(std::string_view word, std::string_view field, Type type,
                             std::string_view help) {
  return {word, "", field, type, help, true};
}

constexpr Parameter with_required(Parameter parameter, bool required) {
  parameter.required = required;
  return parameter;
}

constexpr Parameter force_flag(std::string_view help) {
  return {"--force", "", "force", Type::flag, help};
}

constexpr Parameter size_option(std::string_view help, bool required) {
  return {"--size", "SIZE", "size_bytes", Type::size, help, required};
}

constexpr Parameter epoch_option(std::string_view help) {
  return {"--epoch", "N", "epoch", Type::epoch, help};
}

constexpr Parameter kNameArgument =
    argument("NAME", "name", Type::name, "A volume or a shard; the whole shard is affected");
constexpr Parameter kShardOption{"--shard", "NAME", "shard", Type::name,
                                 "Commit together with this shard's volumes (default: its own)"};
constexpr Parameter kCompressOption{
    "--compress", "MODE", "compress", Type::compression,
    "For new writes: auto, none, lz4, lz4hc, zstd or zstd:LEVEL (1 to 19)"};
constexpr Parameter kSavingOption{"--min-saving", "PERCENT", "min_saving_percent", Type::saving,
                                  "Keep a chunk raw unless compression saves more (at first: 6)"};
constexpr Parameter kYesFlag{"--yes", "", "yes", Type::flag,
                             "Do not ask first, even on a terminal"};

// clang-format off
std::vector<CommandSpec> store_commands() {
  return {
    {"format", Need::own, "Make an empty store in a file, on a block device or in a Ceph image",
     {size_option("For a new file; otherwise all of the file or device by default", false),
      {"--mirror", "PATH", "mirror", Type::text, "Keep a second copy in this file or device"},
      force_flag("Erase what the target holds"),
      {"--segment-size", "SIZE", "segment_bytes", Type::size,
       "The unit of cleaning: a power of two from 256k to 256M (default: by the size)"}},
     "A file is sparse: it takes space on the host as it fills. A target that holds anything is\n"
     "refused without --force. One that is mounted or being served is always refused.",
     {"store.varve --size 100G", "/dev/sdb --mirror /dev/sdc"}},
    {"create", Need::change, "Make a thin volume",
     {argument("VOLUME", "volume", Type::name, "Its name, which has no '@' or '+'"),
      size_option("Any number of bytes, also more than the store has", true),
      kShardOption, kCompressOption, kSavingOption},
     "",
     {"store.varve disk --size 10G", "store.varve db-log --size 1G --shard db"}},
    {"serve", Need::own, "Export the store's volumes and snapshots over NBD",
     {{"--unix", "PATH", "unix", Type::texts, "Listen on a Unix socket; may be repeated"},
      {"--listen", "HOST:PORT", "listen", Type::texts,
       "Listen on TCP; may be repeated (with neither: 127.0.0.1:10809)"},
      {"--memory", "SIZE", "memory_bytes", Type::size,
       "For caches and buffers: at least 16M (default: 256M)"},
      {"--io", "MODE", "io", Type::text, "direct (the default), or buffered by the page cache"},
      {"--create", "VOLUME:SIZE", "create", Type::texts,
       "Make the store and this volume if they are missing; may be repeated"},
      {"--min-snapshot-interval", "TIME", "min_snapshot_interval_ms", Type::time,
       "Let commits that come sooner than this share a snapshot"},
      {"--tls-psk", "FILE", "tls_psk", Type::text,
       "Require TLS on TCP, with one of this file's USER:KEY lines"},
      {"--tls-certificates", "DIR", "tls_certificates", Type::text,
       "Require TLS on TCP, with a certificate from this authority"},
      {"--metrics", "HOST:PORT", "metrics", Type::texts,
       "Serve Prometheus metrics at /metrics; may be repeated"},
      {"--insecure", "", "insecure", Type::flag,
       "Allow other hosts to connect; any of them can read and write"},
      {"--take-over", "", "take_over", Type::flag,
       "For a store in Ceph: fence the server that has it, on any host"},
      {"--accept-log-loss", "", "accept_log_loss", Type::flag,
       "After damage to the log, go on without the writes beyond it"}},
     "Exports: disk (writable), disk@7, disk@LABEL and disk@hce (snapshots), disk+9 (epoch 9).\n"
     "SIGTERM or Ctrl-C makes every write durable and stops the server. It also takes sockets\n"
     "from systemd or libnbd, as in: nbdinfo -- [ varve serve STORE ]",
     {"store.varve --create disk:10G --unix varve.sock", "/dev/sdb --memory 1G"}},
    {"list", Need::query, "List the volumes, and who is connected", {}, "", {"store.varve"}},
    {"stat", Need::query, "Show the space and state of the store, a volume or a snapshot",
     {with_required(argument("NAME[@EPOCH]", "name", Type::export_name,
                             "A volume or a shard, or one of its snapshots"), false),
      {"--watch", "", "watch", Type::flag, "Print the server's rates each second, until Ctrl-C"}},
     "",
     {"store.varve", "store.varve disk", "store.varve disk@7 --json", "store.varve --watch"}},
    {"resize", Need::reclaim, "Change the size of a volume, or grow the store",
     {with_required(argument("VOLUME", "volume", Type::name, "Leave it out for the store"), false),
      size_option("The new size", true),
      force_flag("Shrink a volume: discard its tail and disconnect its writers")},
     "Snapshots keep their size. An attached device grows at once, and other clients see the new\n"
     "size when they next connect.",
     {"store.varve disk --size 20G", "store.varve --size 200G"}},
    {"remove", Need::reclaim, "Remove a volume",
     {argument("VOLUME", "volume", Type::name, "The volume"),
      force_flag("Disconnect its clients, and let the shard's last volume take the snapshots"),
      kYesFlag},
     "",
     {"store.varve disk"}},
  };
}

std::vector<CommandSpec> epoch_commands() {
  return {
    {"commit", Need::change, "Close the staging epoch and make it a snapshot",
     {kNameArgument,
      epoch_option("Close every epoch up to N, and make one snapshot, N"),
      {"--label", "LABEL", "label", Type::label, "Name the snapshot; it is then never thinned"},
      {"--flush-only", "", "flush_only", Type::flag, "Close durably, but make no snapshot"},
      {"--sync", "", "sync", Type::flag, "Snapshot at once, despite --min-snapshot-interval"}},
     "The snapshot holds every write that was acknowledged before, and is durable on return.",
     {"store.varve disk --label before-upgrade", "store.varve disk --epoch 9"}},
    {"flush", Need::change, "Make writes durable, and close nothing",
     {kNameArgument, epoch_option("The last epoch that must be covered")},
     "",
     {"store.varve disk"}},
    {"abort", Need::reclaim, "Discard an uncommitted epoch and all later ones",
     {kNameArgument,
      epoch_option("The first epoch to discard (default: staging)"),
      force_flag("Disconnect the clients that this affects"), kYesFlag},
     "Beyond staging this only deletes intent logs. Otherwise the shard returns to its newest\n"
     "snapshot.",
     {"store.varve disk", "store.varve disk --epoch 9"}},
    {"rollback", Need::reclaim, "Discard everything uncommitted, and return to a snapshot",
     {kNameArgument,
      {"--to", "N", "to", Type::epoch_or_label, "The snapshot's epoch or label (default: the newest)"},
      force_flag("Disconnect the clients that this affects"), kYesFlag},
     "Later snapshots stay. Volumes get back the sizes that they had, and younger ones become empty.",
     {"store.varve disk", "store.varve disk --to before-upgrade"}},
    {"slip", Need::reclaim, "Release every snapshot before an epoch",
     {kNameArgument, with_required(epoch_option("The first epoch to keep"), true), kYesFlag},
     "Labelled snapshots go too. The newest snapshot always stays.",
     {"store.varve disk --epoch 7"}},
    {"drop", Need::reclaim, "Release one snapshot",
     {argument("NAME@EPOCH", "snapshot", Type::snapshot_name, "The snapshot, by epoch or label")},
     "Its space comes back once no client reads it and no clone rests on it.",
     {"store.varve disk@7"}},
    {"clone", Need::change, "Make a writable volume from a snapshot, without copying",
     {argument("VOLUME@EPOCH", "snapshot", Type::snapshot_name, "The snapshot, by epoch or label"),
      argument("NEW_VOLUME", "volume", Type::name, "The name of the clone"),
      kShardOption},
     "",
     {"store.varve disk@7 experiment"}},
    {"diff", Need::query, "List the ranges that differ between two epochs of a volume",
     {argument("VOLUME@EPOCH", "from", Type::snapshot_name, "A snapshot"),
      argument("VOLUME[@EPOCH]", "to", Type::export_name, "Another one, or the live volume")},
     "",
     {"store.varve disk@7 disk@9", "store.varve disk@hce disk --json"}},
    {"set", Need::reclaim, "Change compression, timed commits or thinning",
     {argument("NAME", "name", Type::name, "A volume or a shard"),
      kCompressOption, kSavingOption,
      {"--commit-every", "TIME", "commit_every_ms", Type::time,
       "A server commits the shard this often, if it has changed; 'off' ends that"},
      {"--keep", "RULE", "keep", Type::keep_rule,
       "Counts for last, hourly, daily, weekly, monthly and yearly; or 'all'"},
      {"--mark-complete", "", "mark_complete", Type::flag,
       "Accept a volume as it is, although an import into it did not finish"}},
     "A rule takes effect at once, and again at each commit. Labelled snapshots are never thinned.",
     {"store.varve disk --commit-every 5m --keep last=10,hourly=24,daily=30"}},
  };
}

std::vector<CommandSpec> image_commands() {
  return {
    {"import", Need::write_chunks, "Copy a disk image into a volume",
     {argument("VOLUME", "volume", Type::name, "It is made if it is missing, and grown if too small"),
      argument("IMAGE_OR_URI", "image", Type::text,
               "A file, a block device, any NBD URI, or - for standard input"),
      {"--compress", "MODE", "compress", Type::compression,
       "For this import, and for a new volume (default: the volume's mode)"},
      kShardOption,
      {"--raw", "", "raw", Type::flag, "Take the bytes as they are, whatever they look like"},
      {"--allow-backing", "", "allow_backing", Type::flag,
       "Let an image that you trust read the other files that it names"},
      force_flag("Overwrite a volume that holds data, and disconnect its clients")},
     "qcow2, VMDK, VHDX, VDI, VHD and QED images are read through qemu-nbd. Compressed files are\n"
     "refused; unpack them into a pipe. What is cut short or is no disk image is refused too. The data\n"
     "lands in the staging epoch, and the volume is listed as incomplete until all of it is there.",
     {"store.varve disk debian.qcow2 --compress zstd", "store.varve disk - < disk.raw"}},
    {"export", Need::read_chunks, "Copy a volume or a snapshot out as a raw image",
     {argument("VOLUME[@EPOCH]", "name", Type::export_name, "A snapshot, or the live volume"),
      argument("IMAGE_OR_URI", "image", Type::text,
               "A file, a block device, any NBD URI, or - for standard output"),
      force_flag("Overwrite what the destination holds")},
     "Holes stay holes. Only a snapshot is one point in time while clients write. A file gets its\n"
     "name only when it is whole.",
     {"store.varve disk@nightly disk.raw", "store.varve disk@hce - | sha256sum"}},
  };
}

std::vector<CommandSpec> care_commands() {
  return {
    {"send", Need::write_chunks, "Copy a shard's snapshots to another store: in full, then what changed",
     {argument("NAME", "name", Type::name, "A volume or a shard; the whole shard is sent"),
      argument("DESTINATION_STORE", "destination", Type::text, "A store's path, or its server's URI"),
      {"--follow", "", "follow", Type::flag, "Keep sending new commits, until SIGTERM or Ctrl-C"}},
     "Each snapshot arrives whole or not at all, with its epoch, label and time. An interrupted send\n"
     "resumes. A destination with commits or writes of its own is refused.",
     {"store.varve disk /mnt/backup/copy.varve",
      "store.varve disk 'nbds://backup?tls-psk-file=keys.psk' --follow"}},
    {"check", Need::inspect, "Verify everything, and change nothing", {},
     "Exits with 3 if there is damage.", {"store.varve"}},
    {"scrub", Need::change, "Verify everything, and repair from the other copy", {},
     "Exits with 3 if damage remains.", {"store.varve"}},
    {"mirror attach", Need::change, "Copy the store to a mirror, and keep both up to date",
     {argument("PATH", "path", Type::file, "A file or a block device"),
      force_flag("Erase what it holds")},
     "Returns when the mirror is complete.",
     {"store.varve /mnt/other/mirror.varve"}},
    {"mirror detach", Need::change, "Go on without one of the two copies",
     {argument("PATH", "path", Type::file, "The copy to let go")},
     "",
     {"store.varve /mnt/other/mirror.varve"}},
  };
}

std::vector<CommandSpec> group_commands() {
  constexpr Parameter kUris = argument("URI...", "uris", Type::texts,
                                       "The members: each server's URI, with a volume or a shard as its export");
  constexpr Parameter kTimeout{"--timeout", "TIME", "timeout_ms", Type::timeout,
                               "How long a member may be silent, or busy (default: 10s)"};
  return {
    {"group commit", Need::none, "Give shards on several servers one snapshot, at one point in time",
     {kUris,
      epoch_option("Close every epoch up to N (default: the first that is open on all)"),
      {"--label", "LABEL", "label", Type::label, "Name the snapshot; it is then never thinned"},
      kTimeout},
     "Writes wait while the members close their epochs, and never longer than 2 s.",
     {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock --label nightly"}},
    {"group status", Need::none, "Show each member's epochs, and the last one committed everywhere",
     {kUris, kTimeout},
     "",
     {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"}},
    {"group recover", Need::none, "Finish a partial group commit, or go back to the last whole one",
     {kUris,
      {"--exclude", "URI", "exclude", Type::texts, "Go on without a member that is gone for good; may be repeated"},
      force_flag("Discard ordinary writes since the last shared snapshot, and disconnect their clients"),
      kTimeout},
     "Without --force it discards at most a caching client's unfinished batch, which that client\n"
     "sends again.",
     {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"}},
  };
}

std::vector<CommandSpec> device_commands() {
  return {
    {"attach", Need::change, "Connect an export to a free /dev/nbdN, and print that",
     {argument("EXPORT", "name", Type::export_name, "Such as disk, or disk@7, which is read-only"),
      {"--read-only", "", "read_only", Type::flag, "Let nothing write to the device"},
      {"--timeout", "TIME", "timeout_ms", Type::timeout,
       "After this the kernel sends a request again (default: 30s)"},
      {"--reconnect-wait", "TIME", "reconnect_ms", Type::timeout,
       "How long requests wait for a server to come back (default: 10m)"},
      {"--foreground", "", "foreground", Type::flag,
       "Stay until the device is detached, and log to standard error, not syslog"}},
     "Needs root. The device outlasts a clean restart of the server, and grows with its volume. After\n"
     "a crash its requests fail instead. If no server has the store, one runs until its last client\n"
     "has gone.",
     {"store.varve disk", "store.varve disk@nightly"}},
    {"detach", Need::none, "Disconnect a device that 'varve attach' connected",
     {argument("DEVICE", "device", Type::text, "Such as /dev/nbd0"),
      force_flag("Even if it is mounted, and without writing out its cache")},
     "A device that is mounted is refused.",
     {"/dev/nbd0"}},
    {"prepare-shutdown", Need::own, "At system shutdown, unmount the file systems on NBD devices",
     {},
     "The systemd unit runs this as root before it stops the server of STORE. It does nothing unless\n"
     "the system is shutting down.",
     {"/var/lib/varve/main.varve"}},
  };
}
// clang-format on

}  // namespace

std::span<const CommandSpec> all_commands() {
  static const std::vector<CommandSpec> commands = [] {
    std::vector<CommandSpec> all;
    for (const auto& group : {store_commands(), device_commands(), epoch_commands(),
                              care_commands(), image_commands(), group_commands()}) {
      all.insert(all.end(), group.begin(), group.end());
    }
    return all;
  }();
  return commands;
}

}  // namespace varve
