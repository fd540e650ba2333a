#include "iouring/device.h"

namespace varve {

Task<Result<std::size_t>> Device::write_through(std::uint64_t offset, Bytes from) {
  Result<std::size_t> written = co_await write(offset, from);
  VARVE_CO_TRY(written);
  VARVE_CO_TRY(co_await sync());
  co_return written;
}

}  // namespace varve
