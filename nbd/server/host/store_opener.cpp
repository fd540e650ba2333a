#include "nbd/server/host/store_opener.h"

#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/server/host/contents.h"
#include "nbd/server/host/store_location.h"

namespace varve {
namespace {

Result<std::unique_ptr<FileDevice>> open_half_file(Ring& ring, const std::string& path,
                                                   FileOptions options) {
  Result<std::unique_ptr<FileDevice>> file = FileDevice::open(ring, path, options);
  if (file ? options.read_only : file.error().code != Errc::busy) return file;
  // A disk that is failing must still open, so a probe that cannot read counts as finding nothing.
  const std::string signature = find_leading_signature(path).value_or("");
  if (signature.empty()) return file;
  return fail(Errc::invalid, "{} holds {}, so it is not a Varve store; check the path",
              quote_path(path), signature);
}

/// Opens the other half for the engine. If a server has that, `served` says so.
Result<std::unique_ptr<Device>> open_other_half(Ring& ring, const HostOptions& options,
                                                const std::string& path, Result<>& served) {
  Result<std::unique_ptr<FileDevice>> file = open_half_file(ring, path, options.files);
  if (file) options.on_file(**file);
  if (!file && file.error().code == Errc::busy && find_server(path)) {
    served = fail(Errc::exists, "the other half of the mirror, {}, is being served; use that path",
                  quote_path(path));
  }
  return file;
}

Failure no_store_there(const Error& error) {
  return fail(Errc::not_found, "{}; check the path, or make a store with 'varve format'",
              error.message);
}

}  // namespace

Task<Result<std::unique_ptr<Store>>> open_store(Ring& ring, std::string path, HostOptions options) {
  if (is_rbd_path(path)) {
    Result<std::unique_ptr<RbdImage>> image = RbdImage::open(ring, path, options.images);
    if (!image && image.error().code == Errc::not_found) co_return no_store_there(image.error());
    if (!image) co_return failure_of(image);
    options.on_image(**image);
    co_return co_await Store::open(ring, std::move(*image), options.engine);
  }
  Result<std::unique_ptr<FileDevice>> file = open_half_file(ring, path, options.files);
  if (!file && file.error().code == Errc::not_found) co_return no_store_there(file.error());
  if (!file && file.error().code == Errc::not_permitted && check_is_not_write_protected(path)) {
    co_return fail(Errc::not_permitted, "{}; this needs a user who may {} it", file.error().message,
                   options.files.read_only ? "read" : "write");
  }
  if (!file) co_return failure_of(file);
  co_return co_await open_store(ring, std::move(*file), std::move(options));
}

Task<Result<std::unique_ptr<Store>>> open_store(Ring& ring, std::unique_ptr<FileDevice> file,
                                                HostOptions options) {
  const auto served = std::make_shared<Result<>>();
  OpenOptions engine = options.engine;
  engine.open_half = [&ring, options, served](const std::string& path) {
    return open_other_half(ring, options, path, *served);
  };
  engine.peek_half = [&ring](const std::string& path) -> Result<std::unique_ptr<Device>> {
    return FileDevice::open(ring, path, {.peek = true});
  };
  engine.find_halves = find_by_fingerprint;
  options.on_file(*file);
  std::unique_ptr<Device> device = std::move(file);
  Result<std::unique_ptr<Store>> store = co_await Store::open(ring, std::move(device), engine);
  if (!store && !*served) co_return failure_of(*served);
  co_return store;
}

bool is_worth_retrying(const Error& error, const RetryTimer& retry, std::chrono::seconds limit) {
  // A server that has the other half may be starting, and about to take this one too.
  constexpr std::chrono::seconds kServerStart{2};
  if (error.code == Errc::exists) return retry.wait(kServerStart);
  return error.code == Errc::busy && retry.wait(limit);
}

}  // namespace varve
