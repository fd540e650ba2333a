#include "nbd/tools/cli/import_export.h"

#include <csignal>

#include "nbd/protocol/control/json.h"
#include "nbd/server/host/identity.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/import_command.h"
#include "nbd/tools/image/formats.h"
#include "nbd/tools/image/sink.h"
#include "nbd/tools/image/source.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

Result<> check_is_not_the_store(const Invocation& invocation) {
  const std::string image = invocation.request.at("image");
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
  say_event(Severity::warning,
            fmt::format("{} is named like a {} file, but gets a raw image; convert or compress it "
                        "afterwards, or name it .raw",
                        quote_path(image), format));
}

/// A client that may not control the store cannot find out.
void warn_if_incomplete(Session& session, const std::string& name) {
  // With "from", stat does not wait for exact figures.
  const Json found = session.call({{"command", "stat"}, {"name", name}, {"from", ~std::uint64_t{}}})
                         .value_or(Json::object());
  for (const Json& volume : found.value("volumes", Json::array())) {
    if (!volume.value("incomplete", false)) continue;
    say_event(Severity::warning,
              fmt::format("{} is incomplete: an import into it has not finished", quote(name)));
  }
}

/// NBD says only that an export is missing. The store can say why, and what it has instead.
Failure explain_missing(Session& session, const std::string& name) {
  const Result<Json> found = session.call({{"command", "stat"}, {"name", name}});
  if (!found && found.error().code != Errc::not_permitted) return failure_of(found);
  return fail(Errc::not_found, "the store has no volume or snapshot {}", quote(name));
}

}  // namespace

Result<Json> run_import(Session& session, const Invocation& invocation) {
  const Json& request = invocation.request;
  VARVE_TRY(check_is_not_the_store(invocation));
  VARVE_TRY(catch_interruptions());
  const Result<std::unique_ptr<ImageSource>> source =
      open_source(request.at("image"), {.is_raw = request.contains("raw"),
                                        .allows_backing = request.contains("allow_backing"),
                                        .report = say_event});
  if (!source) return Failure(blame_signal(source.error()));
  return import_image(session, request, **source);
}

Result<Json> run_export(Session& session, const Invocation& invocation) {
  const std::string name = invocation.request.at("name");
  const std::string image = invocation.request.at("image");
  const bool force = invocation.request.contains("force");
  VARVE_TRY(check_is_not_the_store(invocation));
  std::ignore = std::signal(SIGPIPE, SIG_IGN);

  Result<ChunkClient> client = session.open_chunks(name);
  if (!client && client.error().code == Errc::not_found) return explain_missing(session, name);
  if (!client) return failure_of(client);
  const std::uint64_t size_bytes = client->volume().size_bytes;
  VARVE_TRY(catch_interruptions());
  const OpenedSink sink = is_nbd_uri(image) ? open_nbd_sink(image, size_bytes, force)
                                            : open_file_sink(image, size_bytes, force, say_event);
  if (!sink) return Failure(blame_signal(sink.error()));
  warn_if_name_misleads(image);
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
  return Json{{"name", name},
              {"size_bytes", size_bytes},
              {"logical_bytes", data_bytes},
              {"wire_bytes", client->wire_bytes()}};
}

bool prints_image(const Invocation& invocation) {
  return invocation.command->name == "export" && is_standard_output(invocation.request.at("image"));
}

}  // namespace varve
