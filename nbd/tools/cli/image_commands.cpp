// `varve import` and `varve export`.

#include <csignal>
#include <filesystem>

#include "nbd/protocol/local/identity.h"
#include "nbd/server/host/protection.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/image_import.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/image/formats.h"
#include "nbd/tools/image/sink.h"
#include "nbd/tools/image/source.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

Result<> check_export_format(std::string_view format) {
  if (format == "raw" || format == "qcow2") return {};
  return fail(Errc::invalid, "{} is not a format that can be written; use raw or qcow2",
              quote(format));
}

struct ExportArguments {
  static constexpr std::string_view kCommand = "export";
  ExportName name;
  std::string image;
  CheckedText<check_export_format, true> format;
  bool force = false;
};

Result<> check_is_not_the_store(const Invocation& invocation, const std::string& image) {
  if (image == "-" || is_nbd_uri(image) || !is_same_target(image, invocation.store)) return {};
  return fail(Errc::invalid, "{} is the store itself; name another image", quote_path(image));
}

/// A signal makes calls fail in many ways, and is the better explanation.
Error blame_signal(const Error& error) {
  const Result<> uninterrupted = check_not_interrupted();
  return uninterrupted ? error : uninterrupted.error();
}

void warn_if_name_misleads(const std::string& image) {
  const std::string_view format = is_nbd_uri(image) ? "" : format_of_extension(image);
  if (format.empty()) return;
  say_event(
      Severity::warning,
      fmt::format("{} is named like a {} file, but a raw image will be "
                  "written to it; {}, or name it .raw",
                  quote_path(image), format,
                  format == "qcow2" ? "pass --format qcow2" : "convert or compress it afterwards"));
}

/// A client that may not control the store cannot find out.
void warn_if_incomplete(Session& session, const ExportName& name) {
  // This lists no snapshots, and does not wait for exact figures.
  const auto found = session.call<StatRequest, ExportStat>({name, Epoch{~std::uint64_t{}}});
  if (!found || std::ranges::none_of(found->volumes, &VolumeInfo::is_incomplete)) return;
  say_event(Severity::warning, fmt::format("{} is incomplete: an import into it has not finished",
                                           quote(to_string(name))));
}

/// NBD says only that an export is missing. The store can say why, and what it has instead.
Failure explain_missing(Session& session, const ExportName& name) {
  const auto found = session.call<StatRequest, ExportStat>({name});
  if (!found && found.error().code != Errc::not_permitted) return failure_of(found);
  return fail(Errc::not_found, "the store has no volume or snapshot {}", quote(to_string(name)));
}

Result<ImageTotals> open_and_import(Invocation& invocation, const ImportArguments& arguments) {
  VARVE_TRY(check_is_not_the_store(invocation, arguments.image));
  VARVE_TRY(catch_interruptions());
  const Result<std::unique_ptr<ImageSource>> source = open_source(
      arguments.image,
      {.is_raw = arguments.raw, .allows_backing = arguments.allow_backing, .report = say_event});
  if (!source) return Failure(blame_signal(source.error()));
  return import_image(invocation.session(), arguments, **source);
}

OpenedSink open_sink(const ExportArguments& arguments, std::uint64_t size_bytes) {
  const auto& [name, image, format, force] = arguments;
  std::error_code error;
  const std::filesystem::file_status status = std::filesystem::status(image, error);
  if (force && (is_regular_file(status) || is_block_file(status))) {
    const Result<std::unique_ptr<Ring>> ring = Ring::create();
    if (ring) VARVE_TRY((*ring)->run(check_has_no_protected_snapshot(**ring, image, nullptr)));
  }
  if (format == "qcow2") return open_qcow2_sink(image, size_bytes, force, say_event);
  if (is_nbd_uri(image)) return open_nbd_sink(image, size_bytes, force);
  return open_file_sink(image, size_bytes, force, say_event);
}

Result<ImageTotals> export_image(Invocation& invocation, const ExportArguments& arguments) {
  const auto& [name, image, format, force] = arguments;
  VARVE_TRY(check_is_not_the_store(invocation, image));
  std::ignore = std::signal(SIGPIPE, SIG_IGN);

  Session& session = invocation.session();
  Result<ChunkClient> client = session.open_chunks(to_string(name));
  if (!client && client.error().code == Errc::not_found) return explain_missing(session, name);
  if (!client) return failure_of(client);
  const std::uint64_t size_bytes = client->volume().size_bytes;
  VARVE_TRY(catch_interruptions());
  const OpenedSink sink = open_sink(arguments, size_bytes);
  if (!sink) return Failure(blame_signal(sink.error()));
  if (format.empty()) warn_if_name_misleads(image);
  warn_if_incomplete(session, name);

  ProgressBar bar;
  std::uint64_t data_bytes = 0;
  const RunSink put = [&](Range range, Bytes data) -> Result<> {
    VARVE_TRY(check_not_interrupted());
    data_bytes += data.size();
    bar.show_transfer(range.end(), size_bytes);
    return (*sink)->put(range, data);
  };
  const Result<> copied =
      download(*client, (*sink)->grain(), put).and_then([&] { return (*sink)->finish(); });
  if (!copied) {
    const Error cause = blame_signal(copied.error());
    return fail(cause.code, "{}{}", cause.message,
                (*sink)->writes_in_place() ? "; the destination has only a part of the image" : "");
  }
  return ImageTotals{to_string(name), size_bytes, data_bytes, client->wire_bytes()};
}

std::string totals_line(std::string_view verb, const ImageTotals& totals) {
  return fmt::format("{} {}: {}, with {} of data in {} on the wire.\n", verb, totals.name,
                     show_size(totals.size_bytes), show_size(totals.logical_bytes),
                     show_size(totals.wire_bytes));
}

Result<> run_import(Invocation& invocation, const ImportArguments& arguments) {
  const Result<ImageTotals> totals = open_and_import(invocation, arguments);
  VARVE_TRY(totals);
  return invocation.print(*totals, totals_line("Imported", *totals));
}

Result<> run_export(Invocation& invocation, const ExportArguments& arguments) {
  const bool prints_image = is_standard_output(arguments.image);
  invocation.has_printed = prints_image;
  if (prints_image && invocation.as_json) {
    return invocation.fail_with(
        ExitStatus::wrong_usage,
        {Errc::invalid, "--json and the image cannot share standard output"});
  }
  const Result<ImageTotals> totals = export_image(invocation, arguments);
  VARVE_TRY(totals);
  return invocation.print(*totals, prints_image ? "" : totals_line("Exported", *totals));
}

}  // namespace

// clang-format off
std::vector<CommandSpec> image_commands() {
  return {
    CommandOf<ImportArguments>{
      .need = Need::write_chunks,
      .summary = "Copy a disk image into a volume",
      .parameters = {
        {"VOLUME", &ImportArguments::volume, "The volume, which is made if it is missing and grown if it is too small"},
        {"IMAGE_OR_URI", &ImportArguments::image, "A file, a block device, any NBD URI, or - for standard input"},
        {synopsis_of(kCompress), &ImportArguments::compress,
         "Compression for this import, and for a new volume (default: the volume's mode)"},
        {"--shard NAME", &ImportArguments::shard, kShardHelp},
        {"--raw", &ImportArguments::raw, "Import the bytes as they are, without detecting the image's format"},
        {"--allow-backing", &ImportArguments::allow_backing, "Let an image that you trust read the other files that it names"},
        {"--force", &ImportArguments::force, "Overwrite a volume that holds data, and disconnect its clients"}},
      .details = "qcow2, VMDK, VHDX, VDI, VHD and QED images are read through qemu-nbd. Compressed files are\n"
                 "refused; unpack them into a pipe. A file that is truncated or is not a disk image is refused too.\n"
                 "The data goes into the staging epoch, and the volume is listed as incomplete until the end.\n"
                 "Only the blocks that differ from what the volume holds are written.",
      .examples = {"store.varve disk debian.qcow2 --compress zstd", "store.varve disk - < disk.raw"},
      .run = run_import},
    CommandOf<ExportArguments>{
      .need = Need::read_chunks,
      .summary = "Copy a volume or a snapshot out as an image",
      .parameters = {
        {"VOLUME[@EPOCH]", &ExportArguments::name, "A snapshot, or the live volume"},
        {"IMAGE_OR_URI", &ExportArguments::image, "A file, a block device, any NBD URI, or - for standard output"},
        {"--format FORMAT", &ExportArguments::format, "raw (the default), or qcow2 for a regular file"},
        {"--force", &ExportArguments::force, "Overwrite what the destination holds"}},
      .details = "The image is sparse where the volume has holes. While clients write, export a snapshot to get\n"
                 "a consistent image. A file appears under its name only when it is complete.",
      .examples = {"store.varve disk@nightly disk.raw", "store.varve disk@7 disk.qcow2 --format qcow2",
                   "store.varve disk@hce - | sha256sum"},
      .run = run_export},
  };
}
// clang-format on

}  // namespace varve
