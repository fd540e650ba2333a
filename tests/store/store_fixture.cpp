#include "tests/store/store_fixture.h"

namespace varve::test {

void StoreTest::SetUp() {
  sim::SimDevice device(executor, disk);
  must(Store::format(executor, device, {}));
  ASSERT_TRUE(open());
  must(store->create({.name = "disk", .size_bytes = kVolumeBytes}));
}

void StoreTest::TearDown() {
  if (!store) return;
  if (stays_sound) {
    for (const Damage& damage : must(store->check({})).damage) ADD_FAILURE() << damage.what;
  }
  std::ignore = executor.run(store->close());
}

Result<> StoreTest::open(OpenOptions options) {
  auto opened = executor.run(
      Store::open(executor, std::make_unique<sim::SimDevice>(executor, disk), std::move(options)));
  if (!opened) return failure_of(opened);
  store = std::move(*opened);
  return executor.run(store->start());
}

void StoreTest::close() {
  must(store->close());
  store.reset();
}

void StoreTest::crash() {
  disk.cut_power(executor.chance());
  std::ignore = executor.run(store->close());
  store.reset();
}

std::unique_ptr<Disk> StoreTest::attach(std::string_view name) const {
  Result<std::unique_ptr<Disk>> attached = store->attach(parse_export_name(name).value());
  if (!attached) executor.halt(attached.error().message);
  return std::move(*attached);
}

void StoreTest::write(std::string_view name, std::uint64_t offset, std::string_view data) {
  must(attach(name)->write(offset, std::as_bytes(std::span(data))));
}

void StoreTest::zero(std::string_view name, Range range) { must(attach(name)->zero(range)); }

Result<std::string> StoreTest::try_read(std::string_view name, Range range) {
  std::string data(range.length, '?');
  VARVE_TRY(
      executor.run(attach(name)->read(range.offset, std::as_writable_bytes(std::span(data)))));
  return data;
}

std::string StoreTest::read(std::string_view name, Range range) {
  const Result<std::string> data = try_read(name, range);
  return data ? *data : data.error().message;
}

std::uint64_t StoreTest::data_bytes() {
  await_idle();
  return store->info().used_bytes - store->info().index_bytes;
}

std::uint64_t StoreTest::find_on_disk(std::string_view data) const {
  std::string image(disk.size(), '\0');
  disk.peek(0, std::as_writable_bytes(std::span(image)));
  const std::size_t at = image.find(data.substr(0, 32));
  VARVE_ASSERT(at != std::string::npos);
  return at;
}

}  // namespace varve::test
