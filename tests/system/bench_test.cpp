// Keeps the benchmarks runnable. Their figures mean nothing at this size, and none is judged.

#include <nlohmann/json.hpp>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

using BenchTest = SystemTest;

TEST_F(BenchTest, ComparesVarveWithQcow2) {
  const std::string tables =
      must_run({source_path("bench/run"), "--varve", varve_program(), "--dir", scratch.path(),
                "--size=32M", "--repeats=1", "--workloads=seq-read,first-write,copy-tar", "--json",
                scratch.path("results.json"), "--svg", scratch.path("chart.svg")},
               kLongStep);
  EXPECT_NE(tables.find("varve/qcow2"), std::string::npos) << tables;
  EXPECT_NE(read_file(scratch.path("chart.svg")).find("first-write"), std::string::npos);
  const auto cases = nlohmann::json::parse(read_file(scratch.path("results.json"))).at("cases");
  ASSERT_EQ(cases.size(), 6);
  for (const auto& measured : cases) {
    EXPECT_TRUE(measured.at("varve_ratio").is_number()) << measured;
  }
}

TEST_F(BenchTest, MeasuresSharedAndAgedStores) {
  for (const auto& [benchmark, cases, figure] : {std::tuple("shared", "drop", "drop"),
                                                 {"aged", "clones", "clones"},
                                                 {"tenants", "thousand", "open 75 connections"}}) {
    const std::string figures =
        must_run({source_path("bench/run"), benchmark, "--varve", varve_program(), "--dir",
                  scratch.path(), "--cases", cases, "--shrink=64", "--seconds=1"},
                 kLongStep);
    EXPECT_NE(figures.find(figure), std::string::npos) << figures;
  }
}

TEST_F(BenchTest, MeasuresSends) {
  const std::string table = must_run({source_path("bench/run"), "send", "--varve", varve_program(),
                                      "--dir", scratch.path(), "--size=8M", "--repeats=1"},
                                     kLongStep);
  EXPECT_NE(table.find("1% in 4 KiB pieces"), std::string::npos) << table;
}

TEST_F(BenchTest, MeasuresTheLinks) {
  const std::string table =
      must_run({source_path("bench/run"), "links", "--varve", varve_program(), "--dir",
                scratch.path(), "--size=8M", "--repeats=1", "--modes=auto,lz4", "--links=1gbit"},
               kLongStep);
  EXPECT_NE(table.find("library, 1gbit"), std::string::npos) << table;
}

TEST_F(BenchTest, MeasuresTheCache) {
  const std::string table = must_run({source_path("bench/run"), "cache", "--varve", varve_program(),
                                      "--dir", scratch.path(), "--shrink=100", "--repeats=1"},
                                     kLongStep);
  EXPECT_NE(table.find("write and flush"), std::string::npos) << table;
}

}  // namespace
}  // namespace varve::test
