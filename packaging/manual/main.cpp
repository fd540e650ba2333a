// Writes the bash completion to FOLDER/varve, and the man pages to FOLDER/man1.

#include <filesystem>
#include <fstream>
#include <iostream>

#include "packaging/manual/manual.h"

namespace {

void write_page(const std::filesystem::path& path, const std::string& text) {
  std::ofstream file;
  file.exceptions(std::ios::failbit | std::ios::badbit);
  file.open(path);
  file << text << std::flush;
}

}  // namespace

int main(int count, char** words) try {
  if (count != 2) throw std::invalid_argument("usage: varve-manual FOLDER");
  const std::filesystem::path folder = words[1];
  std::filesystem::create_directories(folder / "man1");
  write_page(folder / "man1/varve.1", varve::overview_man_page());
  for (const varve::CommandSpec& command : varve::all_commands()) {
    write_page(folder / "man1" / (varve::man_page_name(command) + ".1"), varve::man_page(command));
  }
  write_page(folder / "varve", varve::bash_completion());
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
